"""What one caller may see. A route is given this and never the `Api`, so it can show no more."""

from collections.abc import Mapping

from aiohttp import web

from gmstream.query.stream import Stream
from gmstream.web.access import Scope
from gmstream.web.peers import Peers


class Visible:
    """It is as if the process ran only the streams of the scope."""

    def __init__(
        self, scope: Scope, streams: Mapping[str, Stream], peers: Mapping[str, Peers]
    ) -> None:
        self.scope = scope
        self.streams = scope.select(streams)
        self._peers = scope.select(peers)
        self.assigned = {name: each.assigned for name, each in self._peers.items()}
        """This worker's partitions, of the streams that come from Kafka."""

    def stream(self, name: str) -> Stream:
        if name not in self.streams:
            raise web.HTTPNotFound(
                text=f"no stream is named {name!r}: there are {list(self.streams)}"
            )
        return self.streams[name]

    def peers(self, name: str) -> Peers:
        """For a route between workers."""
        self.scope.check_unlimited()
        if name not in self._peers:
            raise web.HTTPNotFound(text="this worker has no partitions of that stream")
        return self._peers[name]
