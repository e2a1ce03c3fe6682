/** A key's 1-minute window. */
record Pane(String key, long startMs) {
  static final long MS = 60_000;

  static Pane of(Event event) {
    return new Pane(event.key(), event.timeMs() - event.timeMs() % MS);
  }
}
