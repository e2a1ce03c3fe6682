import asyncio
import contextlib

import pytest

from gmstream import UnavailableError
from gmstream.demo.show import _watch


class Dying:
    """A pipeline whose part refuses a write, and is not yet seen to have ended at the next look."""

    looks = None

    async def send(self, messages):
        self.looks = 0
        raise UnavailableError("cannot write")

    def check(self):
        if self.looks is not None:
            self.looks += 1
            if self.looks > 1:
                raise UnavailableError("it ended")


def test_a_part_that_is_still_dying_is_named():
    with pytest.raises(UnavailableError, match="it ended"):
        asyncio.run(_watch(contextlib.nullcontext(Dying()), keep_going=False))
