import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.function.Function;
import org.apache.datasketches.tuple.adouble.DoubleSketch;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowStore;

/**
 * Kafka Streams as an expert would tune it: changed sketches stay on the heap as objects, and go
 * to the store and its changelog once a second, just before a commit. This is generous, since a
 * rebalance or a shutdown would commit events whose sketches are not stored yet.
 *
 * <p>Messages are JSON, or Avro if a fifth argument gives their schema. They are decoded here,
 * because a deserializer runs one message ahead and so could not reuse its record.
 */
public final class HeapProcessor implements Processor<byte[], byte[], Void, Void> {
  /** A commit covers all of the thread's tasks, so the first task stores for them all. */
  private static final List<HeapProcessor> TASKS = new ArrayList<>();

  private final Job job;
  private final Function<byte[], ? extends Event> reader;
  private final Map<Pane, DoubleSketch> changed = new HashMap<>();
  private WindowStore<String, DoubleSketch> store;

  private HeapProcessor(Job job, Function<byte[], ? extends Event> reader) {
    this.job = job;
    this.reader = reader;
  }

  public static void main(String[] arguments) {
    Job job = new Job(arguments);
    job.settings.put("commit.interval.ms", Duration.ofHours(1).toMillis());
    job.builder()
        .addStateStore(Stores.windowStoreBuilder(Job.newStore(), Serdes.String(), Job.SKETCHES));
    Function<byte[], ? extends Event> reader =
        arguments.length > 4 ? new AvroRequests(arguments[4], false) : JsonEvent::read;
    job.stream(Serdes.ByteArray(), Serdes.ByteArray())
        .process(() -> new HeapProcessor(job, reader), Job.STORE);
    job.start();
  }

  @Override
  public void init(ProcessorContext<Void, Void> context) {
    store = context.getStateStore(Job.STORE);
    TASKS.add(this);
    if (TASKS.size() == 1) {
      context.schedule(
          Duration.ofSeconds(1),
          PunctuationType.WALL_CLOCK_TIME,
          now -> {
            TASKS.forEach(HeapProcessor::save);
            context.commit();
          });
    }
  }

  @Override
  public void process(Record<byte[], byte[]> record) {
    Event event = reader.apply(record.value());
    event.addTo(changed.computeIfAbsent(Pane.of(event), this::load));
  }

  private DoubleSketch load(Pane pane) {
    DoubleSketch stored = store.fetch(pane.key(), pane.startMs());
    DoubleSketch sketch = stored == null ? Sketches.empty() : stored;
    job.remember(pane.key(), pane.startMs(), sketch);
    return sketch;
  }

  private void save() {
    changed.forEach((pane, sketch) -> store.put(pane.key(), sketch, pane.startMs()));
    changed.clear();
  }
}
