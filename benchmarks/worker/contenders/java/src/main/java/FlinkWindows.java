import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.flink.api.common.state.ListState;
import org.apache.flink.api.common.state.ListStateDescriptor;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.runtime.state.StateInitializationContext;
import org.apache.flink.runtime.state.StateSnapshotContext;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.operators.util.SimpleVersionedListState;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/**
 * Tumbling windows with no shuffle, no keyed state and no timers, since each key has one partition.
 * Open windows are objects on the heap, serialised only for a checkpoint. A window that closes
 * gives its start and its row, and is forgotten.
 */
final class FlinkWindows extends AbstractStreamOperator<Tuple2<Long, String>>
    implements OneInputStreamOperator<Request, Tuple2<Long, String>> {
  private final boolean hasFiveMeasures;
  private transient Map<Pane, Measures> open;
  private transient ListState<Measures> state;

  FlinkWindows(boolean hasFiveMeasures) {
    this.hasFiveMeasures = hasFiveMeasures;
  }

  @Override
  public void initializeState(StateInitializationContext context) throws Exception {
    var descriptor = new ListStateDescriptor<>("windows", byte[].class);
    ListState<byte[]> bytes = context.getOperatorStateStore().getListState(descriptor);
    state = new SimpleVersionedListState<>(bytes, new Measures.Serializer());
    open = new HashMap<>();
    state.get().forEach(measures -> open.put(measures.pane, measures));
  }

  @Override
  public void snapshotState(StateSnapshotContext context) throws Exception {
    state.update(List.copyOf(open.values()));
  }

  @Override
  public void processElement(StreamRecord<Request> record) {
    Request request = record.getValue();
    Pane pane = Pane.of(request);
    Measures measures = open.get(pane);
    if (measures == null) {
      open.put(pane, measures = Measures.empty(pane, hasFiveMeasures));
    }
    measures.add(request);
  }

  @Override
  public void processWatermark(Watermark watermark) throws Exception {
    for (var windows = open.values().iterator(); windows.hasNext(); ) {
      Measures measures = windows.next();
      if (measures.pane.startMs() + Pane.MS - 1 <= watermark.getTimestamp()) {
        output.collect(new StreamRecord<>(Tuple2.of(measures.pane.startMs(), measures.row())));
        windows.remove();
      }
    }
    super.processWatermark(watermark);
  }
}
