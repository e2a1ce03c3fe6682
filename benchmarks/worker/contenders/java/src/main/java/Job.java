import java.time.Duration;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.datasketches.tuple.adouble.DoubleSketch;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowBytesStoreSupplier;

/** What the two Kafka Streams programs share: the store, settings and answers. */
final class Job {
  static final Duration WINDOW = Duration.ofMillis(Pane.MS);
  static final Duration RETENTION = Duration.ofDays(1);
  static final String STORE = "sketches";

  static final Serde<DoubleSketch> SKETCHES =
      Serdes.serdeFrom(
          (topic, sketch) -> Sketches.toBytes(sketch), (topic, bytes) -> Sketches.fromBytes(bytes));

  final Properties settings = new Properties();
  private final StreamsBuilder builder = new StreamsBuilder();
  private final Map<String, DoubleSketch> answers = new ConcurrentHashMap<>();
  private final String topic;
  private final long firstWindowMs;

  Job(String[] arguments) {
    topic = arguments[1];
    firstWindowMs = Long.parseLong(arguments[3]);
    settings.put("bootstrap.servers", arguments[0]);
    settings.put("application.id", arguments[2]);
    settings.put("state.dir", "state");
    settings.put("num.stream.threads", 1);
    settings.put("max.poll.records", 10_000);
    settings.put("buffered.records.per.partition", 20_000);
    settings.put("receive.buffer.bytes", -1);
    settings.put("batch.size", 512 << 10);
  }

  /** In memory, as gmstream's state is, and so quicker than RocksDB. */
  static WindowBytesStoreSupplier newStore() {
    return Stores.inMemoryWindowStore(STORE, RETENTION, WINDOW, false);
  }

  <K, V> KStream<K, V> stream(Serde<K> keys, Serde<V> values) {
    return builder.stream(topic, Consumed.with(keys, values));
  }

  StreamsBuilder builder() {
    return builder;
  }

  void remember(String key, long windowMs, DoubleSketch sketch) {
    if (windowMs == firstWindowMs) {
      answers.put(key, sketch);
    }
  }

  void start() {
    KafkaStreams streams = new KafkaStreams(builder.build(), settings);
    Runnable finish =
        () -> {
          streams.close();
          StringBuilder lines = new StringBuilder();
          answers.forEach(
              (key, sketch) -> lines.append("answer " + key + " " + Sketches.sum(sketch) + "\n"));
          System.out.print(lines);
        };
    Runtime.getRuntime().addShutdownHook(new Thread(finish));
    streams.start();
  }
}
