import org.apache.datasketches.memory.XxHash;
import org.apache.datasketches.tuple.adouble.DoubleSketch;

/** The wanted fields of an access-log event. Texts that are only counted are kept as hashes. */
public final class Request implements Event {
  public long time;
  public String host;
  public long pathHash;
  public long bytes;
  public long clientHash;
  public long status;

  /** The log has the four fields of one measure first, and then the two that five measures add. */
  static int wantedFields(boolean hasFiveMeasures) {
    return hasFiveMeasures ? 6 : 4;
  }

  static long hash(byte[] text, int length) {
    return XxHash.hashByteArr(text, 0, length, 0);
  }

  @Override
  public String key() {
    return host;
  }

  @Override
  public long timeMs() {
    return time;
  }

  @Override
  public void addTo(DoubleSketch sketch) {
    sketch.update(pathHash, (double) bytes);
  }
}
