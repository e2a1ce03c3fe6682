import pytest

from gmstream.kafka.frames import Frames

REPLIES = [b"first", b"", bytes(range(256)) * 2, b"last"]
SENT = b"".join(len(reply).to_bytes(4) + reply for reply in REPLIES)


@pytest.mark.parametrize("size", [1, 3, 4, 9, 100, len(SENT)])
def test_replies_are_whole_however_the_socket_cuts_them(size):
    frames, pieces = Frames(), (SENT[start : start + size] for start in range(0, len(SENT), size))
    assert [reply for piece in pieces for reply in frames.feed(piece)] == REPLIES
