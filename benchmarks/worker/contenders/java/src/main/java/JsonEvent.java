import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import org.apache.datasketches.tuple.adouble.DoubleSketch;

/** The small event of four fields. */
final class JsonEvent implements Event {
  private static final ObjectReader READER = new ObjectMapper().readerFor(JsonEvent.class);

  public String key;
  public long id;
  public double weight;
  public long time;

  static Event read(byte[] message) {
    try {
      return READER.readValue(message);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  @Override
  public String key() {
    return key;
  }

  @Override
  public long timeMs() {
    return time;
  }

  @Override
  public void addTo(DoubleSketch sketch) {
    sketch.update(id, weight);
  }
}
