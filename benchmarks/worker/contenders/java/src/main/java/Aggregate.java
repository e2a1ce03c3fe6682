import org.apache.datasketches.tuple.adouble.DoubleSketch;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.TimeWindows;

/**
 * The usual Kafka Streams program: a windowed aggregate behind the record cache. The cache spares
 * the changelog, but it holds bytes, so every event reads and writes its whole sketch.
 */
public final class Aggregate {
  public static void main(String[] arguments) {
    Job job = new Job(arguments);
    job.settings.put("commit.interval.ms", 1000);
    job.settings.put("statestore.cache.max.bytes", 256 << 20);
    Serde<Event> json =
        Serdes.serdeFrom((topic, event) -> null, (topic, bytes) -> JsonEvent.read(bytes));
    job.stream(Serdes.String(), json)
        .groupByKey()
        .windowedBy(TimeWindows.ofSizeAndGrace(Job.WINDOW, Job.RETENTION.minus(Job.WINDOW)))
        .aggregate(
            Sketches::empty,
            (key, event, sketch) -> {
              event.addTo(sketch);
              return sketch;
            },
            Materialized.<String, DoubleSketch>as(Job.newStore())
                .withKeySerde(Serdes.String())
                .withValueSerde(Job.SKETCHES)
                .withCachingEnabled())
        .toStream()
        .foreach((pane, sketch) -> job.remember(pane.key(), pane.window().start(), sketch));
    job.start();
  }
}
