import org.apache.datasketches.tuple.adouble.DoubleSketch;

/** What a message holds. */
interface Event {
  String key();

  long timeMs();

  void addTo(DoubleSketch sketch);
}
