import java.io.IOException;
import org.apache.datasketches.hll.HllSketch;
import org.apache.datasketches.hll.TgtHllType;
import org.apache.datasketches.tuple.adouble.DoubleSketch;
import org.apache.flink.api.common.typeutils.base.array.BytePrimitiveArraySerializer;
import org.apache.flink.core.io.SimpleVersionedSerializer;
import org.apache.flink.core.memory.DataInputDeserializer;
import org.apache.flink.core.memory.DataOutputSerializer;

/** Flink's accumulator for one pane: the working set, and perhaps the CDN job's other four. */
final class Measures {
  final Pane pane;
  private final DoubleSketch workingSet;
  /** Null if there is only one measure. */
  private final HllSketch clients;

  private long requests, errors, sent;

  private Measures(Pane pane, DoubleSketch workingSet, HllSketch clients) {
    this.pane = pane;
    this.workingSet = workingSet;
    this.clients = clients;
  }

  static Measures empty(Pane pane, boolean hasFiveMeasures) {
    HllSketch clients = hasFiveMeasures ? new HllSketch(Sketches.LOG_K, TgtHllType.HLL_8) : null;
    return new Measures(pane, Sketches.empty(), clients);
  }

  void add(Request request) {
    request.addTo(workingSet);
    if (clients != null) {
      requests++;
      errors += request.status >= 400 ? 1 : 0;
      sent += request.bytes;
      clients.update(request.clientHash);
    }
  }

  String row() {
    String one = pane.key() + " " + Sketches.sum(workingSet);
    return clients == null
        ? one
        : one + " " + requests + " " + errors + " " + sent + " " + clients.getEstimate();
  }

  static final class Serializer implements SimpleVersionedSerializer<Measures> {
    private static final BytePrimitiveArraySerializer BYTES = BytePrimitiveArraySerializer.INSTANCE;

    @Override
    public int getVersion() {
      return 1;
    }

    @Override
    public byte[] serialize(Measures measures) throws IOException {
      DataOutputSerializer out = new DataOutputSerializer(64);
      out.writeUTF(measures.pane.key());
      out.writeLong(measures.pane.startMs());
      BYTES.serialize(Sketches.toBytes(measures.workingSet), out);
      out.writeBoolean(measures.clients != null);
      if (measures.clients != null) {
        BYTES.serialize(measures.clients.toCompactByteArray(), out);
      }
      out.writeLong(measures.requests);
      out.writeLong(measures.errors);
      out.writeLong(measures.sent);
      return out.getCopyOfBuffer();
    }

    @Override
    public Measures deserialize(int version, byte[] bytes) throws IOException {
      DataInputDeserializer in = new DataInputDeserializer(bytes);
      Measures measures =
          new Measures(
              new Pane(in.readUTF(), in.readLong()),
              Sketches.fromBytes(BYTES.deserialize(in)),
              in.readBoolean() ? HllSketch.heapify(BYTES.deserialize(in)) : null);
      measures.requests = in.readLong();
      measures.errors = in.readLong();
      measures.sent = in.readLong();
      return measures;
    }
  }
}
