import org.apache.datasketches.memory.Memory;
import org.apache.datasketches.tuple.adouble.DoubleSketch;
import org.apache.datasketches.tuple.adouble.DoubleSummary.Mode;

/** The weighted distinct count of the Java programs: a tuple sketch of 1,024 entries. */
@SuppressWarnings("deprecation") // the only stored form that can be updated again
final class Sketches {
  static final int LOG_K = 10;

  static DoubleSketch empty() {
    return new DoubleSketch(LOG_K, Mode.Max);
  }

  static byte[] toBytes(DoubleSketch sketch) {
    return sketch.toByteArray();
  }

  static DoubleSketch fromBytes(byte[] bytes) {
    return new DoubleSketch(Memory.wrap(bytes), Mode.Max);
  }

  static double sum(DoubleSketch sketch) {
    double sampled = 0;
    for (var entries = sketch.iterator(); entries.next(); ) {
      sampled += entries.getSummary().getValue();
    }
    return sampled / sketch.getTheta();
  }
}
