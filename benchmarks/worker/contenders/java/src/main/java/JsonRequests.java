import static java.nio.charset.StandardCharsets.UTF_8;

import com.alibaba.fastjson2.JSONFactory;
import com.alibaba.fastjson2.JSONReader;
import java.util.function.Function;

/**
 * Reads JSON with fastjson2's pull parser, and stops after the last wanted field. Each result holds
 * until the next call.
 */
final class JsonRequests implements Function<byte[], Request> {
  private final Request request = new Request();
  private final JSONReader.Context context = JSONFactory.createReadContext();
  private final int wanted;

  JsonRequests(boolean hasFiveMeasures) {
    wanted = Request.wantedFields(hasFiveMeasures);
  }

  @Override
  public Request apply(byte[] message) {
    try (JSONReader json = JSONReader.of(message, context)) {
      json.nextIfObjectStart();
      for (int found = 0; found < wanted; ) {
        found += read(json) ? 1 : 0;
      }
    }
    return request;
  }

  /** Whether the next field was wanted. */
  private boolean read(JSONReader json) {
    switch (json.readFieldName()) {
      case "time" -> request.time = json.readInt64Value();
      case "host" -> request.host = json.readString();
      case "path" -> request.pathHash = readHash(json);
      case "bytes" -> request.bytes = json.readInt64Value();
      case "client" -> request.clientHash = readHash(json);
      case "status" -> request.status = json.readInt64Value();
      default -> {
        json.skipValue();
        return false;
      }
    }
    return true;
  }

  private static long readHash(JSONReader json) {
    byte[] text = json.readString().getBytes(UTF_8);
    return Request.hash(text, text.length);
  }
}
