from types import SimpleNamespace

from gmstream.events import Batch, BatchWarning
from gmstream.processing import event_log


def test_a_warning_is_logged_at_once_and_then_rarely_or_never(caplog, monkeypatch):
    log = event_log.EventLog(SimpleNamespace(settings=SimpleNamespace(name="s")))
    batch = Batch(warnings=(BatchWarning("a", "Again."), BatchWarning("b", "Once.", once=True)))

    def logged(topic, now):
        caplog.clear()
        monkeypatch.setattr(event_log, "time", SimpleNamespace(monotonic=lambda: now))
        log.report_warnings(topic, batch)
        return caplog.messages

    assert logged("t", 1) == ["s: in t: Again.", "s: in t: Once."]
    assert logged("t", 3000) == []
    assert logged("u", 3000) == ["s: in u: Again.", "s: in u: Once."]
    assert logged("t", 4000) == ["s: in t: Again."]


def test_joined_batches_keep_the_first_warning_of_each_cause():
    warnings = BatchWarning("a", "1", 2), BatchWarning("b", "2"), BatchWarning("a", "3", 5)
    joined = Batch.join([Batch(warnings=(each,)) for each in warnings])
    assert joined.warnings == (BatchWarning("a", "1", 7), BatchWarning("b", "2"))
