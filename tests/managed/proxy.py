"""A proxy on loopback before a real broker, for the faults that no setting of Kafka can make."""

import contextlib
import socket
import socketserver
import struct
import threading
import time
from collections import Counter

from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.metadata import MetadataRequest

FETCH, METADATA = FetchRequest.API_KEY, MetadataRequest.API_KEY
_REPLIES = {
    (request.API_KEY, request.API_VERSION): request.RESPONSE_TYPE
    for request in (*FetchRequest._CLASSES, *MetadataRequest._CLASSES)
    if not request.FLEXIBLE_VERSION
}


class Proxy(socketserver.ThreadingTCPServer):
    """Only gmstream's connections are counted and disturbed."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.broker_port = None
        self.requests = Counter()
        self.rewrites = {}
        """By API key, a function that changes a decoded reply."""
        self.forgets_after_s = float("inf")
        """As a NAT does: what is sent on a connection that has idled this long is lost."""
        self.lost_requests = 0
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        proxy, used_at = self.server, time.monotonic()
        with (
            contextlib.suppress(OSError, EOFError),
            socket.create_connection(("127.0.0.1", proxy.broker_port)) as broker,
            broker.makefile("rb") as replies,
        ):
            while True:
                request = _read(self.rfile)
                key, version = struct.unpack_from(">hh", request)
                is_ours = request[10:].startswith(b"gmstream")
                if is_ours and time.monotonic() - used_at > proxy.forgets_after_s:
                    proxy.lost_requests += 1
                    continue
                broker.sendall(_framed(request))
                reply = _read(replies)
                proxy.requests[key] += is_ours
                if is_ours and (rewrite := proxy.rewrites.get(key)) and (key, version) in _REPLIES:
                    decoded = _REPLIES[key, version].decode(reply[4:])
                    rewrite(decoded)
                    reply = reply[:4] + decoded.encode()
                self.wfile.write(_framed(reply))
                used_at = time.monotonic()


def _read(stream):
    if len(size := stream.read(4)) < 4:
        raise EOFError
    return stream.read(int.from_bytes(size))


def _framed(message):
    return len(message).to_bytes(4) + message
