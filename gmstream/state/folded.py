"""How far a partition's counters may have read beyond its last progress record.

Counters are written before progress, and a former owner keeps those that it never wrote. So a new
owner reads on from `progress`, while some counters already skip everything before `folded`:

    0 ---------- progress ---------- folded ---------- end

That is right only if it reads the same messages, and in the same way. So each checkpoint first
writes how far it has folded, with the leader epoch and the number of rejections up to there. The
new owner then notices a truncation in between, and a message that only its predecessor rejected.
"""

import msgspec

from gmstream.events import Reason
from gmstream.kafka.writer import Record
from gmstream.state.records import SourceProgress, folded_key


class Folded(msgspec.Struct, omit_defaults=True):
    epoch: int = -1
    sources: dict[str, SourceProgress] = {}
    unwritten: set[str] = set()
    """The topics of which a former owner has folded more than the changelog has."""

    @property
    def record(self) -> Record:
        return folded_key(self.epoch), msgspec.json.encode(Folded(self.epoch, self.sources)), None

    def merge(self, written: "Folded") -> bool:
        """Take in a checkpoint's record. False if unwritten counters may disagree with it."""
        if written.epoch < self.epoch:
            return True
        self.epoch = written.epoch
        for topic, theirs in written.sources.items():
            if topic in self.unwritten:
                ours = self.sources[topic]
                if theirs.logs != ours.logs or theirs.leader_epoch not in (None, ours.leader_epoch):
                    return False
                if theirs.offset < ours.offset:
                    continue
                if has_rejected_more(ours, theirs.counts.rejected):
                    return False
                self.unwritten.remove(topic)
            self.sources[topic] = theirs
        return True


def has_rejected_more(folded: SourceProgress, rejected: dict[str, int]) -> bool:
    """A late event is for an expired pane, so no counter lacks it."""
    counts = folded.counts.rejected.items()
    return any(n > rejected.get(reason, 0) for reason, n in counts if reason != Reason.LATE)
