import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.function.Function;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.util.Utf8;

/**
 * Reads Avro straight from the decoder, and stops after the last wanted field. It is given the
 * writer's schema, so it spends nothing on a registry. Each result holds until the next call.
 */
final class AvroRequests implements Function<byte[], Request> {
  private static final int HEADER_BYTES = 5; // a zero and the schema's id

  private final Request request = new Request();
  private final Utf8 text = new Utf8();
  private final Schema.Field[] fields;
  private final int wanted;
  private BinaryDecoder decoder;

  AvroRequests(String writerSchema, boolean hasFiveMeasures) {
    fields = new Schema.Parser().parse(writerSchema).getFields().toArray(Schema.Field[]::new);
    wanted = Request.wantedFields(hasFiveMeasures);
  }

  @Override
  public Request apply(byte[] message) {
    int size = message.length - HEADER_BYTES;
    decoder = DecoderFactory.get().binaryDecoder(message, HEADER_BYTES, size, decoder);
    try {
      for (int next = 0, found = 0; found < wanted; next++) {
        found += read(fields[next]) ? 1 : 0;
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
    return request;
  }

  /** Whether the field was wanted. */
  private boolean read(Schema.Field field) throws IOException {
    switch (field.name()) {
      case "time" -> request.time = decoder.readLong();
      case "host" -> request.host = decoder.readString(text).toString();
      case "path" -> request.pathHash = readHash();
      case "bytes" -> request.bytes = decoder.readLong();
      case "client" -> request.clientHash = readHash();
      case "status" -> request.status = decoder.readLong();
      default -> {
        GenericDatumReader.skip(field.schema(), decoder);
        return false;
      }
    }
    return true;
  }

  private long readHash() throws IOException {
    decoder.readString(text);
    return Request.hash(text.getBytes(), text.getByteLength());
  }
}
