import java.nio.file.Path;
import java.util.Map;
import java.util.function.Function;
import org.apache.flink.api.common.eventtime.Watermark;
import org.apache.flink.api.common.eventtime.WatermarkGenerator;
import org.apache.flink.api.common.eventtime.WatermarkOutput;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/**
 * Flink in process, as one chain from the Kafka source to the sink. It takes a checkpoint to local
 * files every second, and then commits its offsets.
 *
 * <p>The fifth argument is the parallelism, and the sixth is `one` or `five`, for the measures.
 * Messages are JSON, or Avro if a seventh gives their schema.
 */
public final class Flink {
  public static void main(String[] arguments) throws Exception {
    long firstWindowMs = Long.parseLong(arguments[3]);
    boolean hasFiveMeasures = arguments[5].equals("five");
    String schema = arguments.length > 6 ? arguments[6] : null;
    KafkaSource<Request> source =
        KafkaSource.<Request>builder()
            .setBootstrapServers(arguments[0])
            .setTopics(arguments[1])
            .setGroupId(arguments[2])
            .setValueOnlyDeserializer(new Requests(schema, hasFiveMeasures))
            .setProperty("max.poll.records", "2000")
            .setProperty("max.partition.fetch.bytes", String.valueOf(4 << 20))
            .setProperty("receive.buffer.bytes", "-1")
            .build();
    var flink = StreamExecutionEnvironment.createLocalEnvironment(settings());
    flink
        .setParallelism(Integer.parseInt(arguments[4]))
        .fromSource(source, WatermarkStrategy.forGenerator(context -> new Minutes()), "requests")
        .transform(
            "windows",
            Types.<Tuple2<Long, String>>TUPLE(Types.LONG, Types.STRING),
            new FlinkWindows(hasFiveMeasures))
        .filter(window -> window.f0 == firstWindowMs)
        .map(window -> "\nanswer " + window.f1) // on a line of its own, after the task's number
        .print();
    flink.execute();
  }

  private static Configuration settings() {
    Path folder = Path.of("").toAbsolutePath();
    Configuration settings =
        Configuration.fromMap(
            Map.of(
                "execution.checkpointing.interval", "1s",
                "execution.checkpointing.dir", folder.resolve("checkpoints").toUri().toString(),
                "restart-strategy.type", "none",
                "pipeline.object-reuse", "true",
                "pipeline.generic-types", "false", // refuses Kryo
                "io.tmp.dirs", folder.toString(),
                "web.tmpdir", folder.toString()));
    for (String address :
        new String[] {"rest.bind-address", "jobmanager.bind-host", "taskmanager.bind-host"}) {
      settings.setString(address, "127.0.0.1");
    }
    return settings;
  }

  private static final class Requests extends AbstractDeserializationSchema<Request> {
    private final String schema;
    private final boolean hasFiveMeasures;
    private transient Function<byte[], Request> reader;

    Requests(String schema, boolean hasFiveMeasures) {
      this.schema = schema;
      this.hasFiveMeasures = hasFiveMeasures;
    }

    @Override
    public void open(InitializationContext context) {
      reader =
          schema == null
              ? new JsonRequests(hasFiveMeasures)
              : new AvroRequests(schema, hasFiveMeasures);
    }

    @Override
    public Request deserialize(byte[] message) {
      return reader.apply(message);
    }
  }

  /** A partition is in order, so its first event of a window closes the earlier ones. */
  private static final class Minutes implements WatermarkGenerator<Request> {
    private long endMs;

    @Override
    public void onEvent(Request request, long timestamp, WatermarkOutput output) {
      if (request.time >= endMs) {
        endMs = Pane.of(request).startMs() + Pane.MS;
        output.emitWatermark(new Watermark(request.time - 1));
      }
    }

    @Override
    public void onPeriodicEmit(WatermarkOutput output) {}
  }
}
