from gmstream.state.idle import IdleDetector


def test_idle_time_runs_from_the_last_event_to_the_last_reply():
    detector = IdleDetector(0)
    detector.saw_events(1_000)
    detector.saw_end(position=10, end_offset=10, seen_ms=20_000)
    assert detector.idle_ms(20_100) == 19_000


def test_a_steady_flow_of_junk_is_idle():
    detector = IdleDetector(0)
    for second in range(1, 21):  # each reply brings a message that has yet to be rejected
        detector.saw_end(position=second - 1, end_offset=second, seen_ms=second * 1_000)
    assert detector.idle_ms(20_000) == 19_000


def test_an_open_transaction_is_not_idle():
    detector = IdleDetector(0)
    for second in range(1, 21):
        detector.saw_end(position=10, end_offset=10 if second < 15 else 50, seen_ms=second * 1_000)
    assert detector.idle_ms(20_000) == 0


def test_a_broker_that_no_longer_replies_is_not_idle():
    detector = IdleDetector(0)
    detector.saw_end(position=10, end_offset=10, seen_ms=15_000)
    assert detector.idle_ms(20_000) == 0
