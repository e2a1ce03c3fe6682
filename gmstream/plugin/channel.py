"""A Faust channel whose values are whole fetches, so that Faust does no work per message."""

from collections.abc import Awaitable, Callable
from typing import Any, Self

import faust

from gmstream.processing.processor import Fetch


class FetchChannel(faust.Channel[Fetch]):
    """Fetches when its agent asks. With no queue, a rebalance has nothing to discard."""

    def __init__(self, app: faust.App, fetch: Callable[[], Awaitable[Fetch]]) -> None:
        super().__init__(app, is_iterator=True)
        self._fetch = fetch

    def clone(self, **_: Any) -> Self:
        return self

    async def __anext__(self) -> Any:
        return await self._fetch()
