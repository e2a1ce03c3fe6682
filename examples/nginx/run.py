"""Counts nginx's own access log, as a file and through a topic. It needs nginx on the PATH.

    gmstream dev-kafka
    python examples/nginx/run.py --broker localhost:9092

The question is how many bytes of distinct paths were served with each status. The exact answer
comes from the replies that this client received, and not from the log.
"""

import argparse
import contextlib
import json
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections import Counter
from pathlib import Path

import gmstream

CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log access.log;  # in the default format, which is combined
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    server {
        listen 127.0.0.1:%d;
        root site;
    }
}
"""
FIELDS = ("--key", "status", "--id", "path", "--weight", "bytes")
# Each is a request line, a header, and the path that the log should give for it, if any.
ODD_REQUESTS = [
    ("GET /café HTTP/1.0".encode(), b"", "/café"),
    (b'GET /0?q="a"\\b HTTP/1.0', b"", '/0?q="a"\\b'),
    (b"GET /two words HTTP/1.0", b"", "/two words"),
    (b"GET /1 HTTP/1.0", b'User-Agent: x" 200 999 "\xff\r\n', "/1"),
    (b"GET /2 HTTP/1.0", b"Authorization: Basic YSBbYl0gYzp4\r\n", "/2"),  # the user `a [b] c`
    (b"GET /3 HTTP/1.0", b"Range: bytes=0-9\r\n", "/3"),
    (b"HEAD /4 HTTP/1.0", b"", "/4"),
    (b"DELETE /5 HTTP/1.0", b"", "/5"),
    (b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03", b"", None),  # TLS on a plain port
    (b"hello", b"", None),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", help="Without one, only the file is counted.")
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--keep", type=Path, help="Copy the log here.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "access.log"
        answers = {"exact": make_traffic(Path(folder), arguments.requests)}
        answers["file"] = count_file(log)
        if arguments.broker:
            answers["topic"] = count_topic(log, arguments.broker)
        if arguments.keep:
            shutil.copy(log, arguments.keep)
    for name, totals in answers.items():
        print(
            f"{name:6}",
            *(f"{key}: {value:,.0f}" for key, value in sorted(totals.items())),
            sep="  ",
        )
    sys.exit(any(totals != answers["exact"] for totals in answers.values()))


def make_traffic(folder: Path, requests: int) -> dict[str, float]:
    """Runs nginx in the folder, and gives the exact answer."""
    chance, port = random.Random(0), free_port()
    (folder / "site").mkdir()
    for page in range(300):
        (folder / "site" / str(page)).write_bytes(bytes(chance.randrange(10, 20_000)))
    (folder / "nginx.conf").write_text(CONFIG % port)
    paths = (f"/{chance.randrange(330)}" for _ in range(requests))
    usual = [(f"GET {path} HTTP/1.0".encode(), b"User-Agent: a/1\r\n", path) for path in paths]
    largest: Counter[tuple[str, str]] = Counter()
    with running("nginx", "-p", folder, "-c", "nginx.conf", "-e", "error.log"):
        wait_until(lambda: (folder / "nginx.pid").exists())
        for line, header, path in usual + ODD_REQUESTS:
            with socket.create_connection(("127.0.0.1", port)) as connection:
                connection.sendall(line + b"\r\n" + header + b"\r\n")
                head, _, body = connection.makefile("rb").read().partition(b"\r\n\r\n")
            if path:
                status = head.split()[1].decode()
                largest[status, path] = max(largest[status, path], len(body))
    totals: Counter[str] = Counter()
    for (status, _), size in largest.items():
        totals[status] += size
    return dict(totals)


def count_file(log: Path) -> dict[str, float]:
    printed = subprocess.check_output(command("count", log, *FIELDS, "--output", "json"))
    return {row["key"]: row["value"] for row in map(json.loads, printed.splitlines())}


def count_topic(log: Path, broker: str) -> dict[str, float]:
    """`send` makes a message of each line as it stands, as `kcat -P` or a log shipper would."""
    topic, port, lines = f"nginx-{uuid.uuid4().hex[:8]}", free_port(), log.read_bytes().count(b"\n")
    source = ("--broker", broker, "--topic", topic)
    subprocess.check_call(command("send", log, *source), stdout=sys.stderr)
    client = gmstream.Client(f"http://127.0.0.1:{port}")

    def has_read_all() -> bool:
        with contextlib.suppress(gmstream.UnavailableError):
            status = client.status(topic)
            return status.accepted + status.rejected == lines
        return False

    with running(*command("worker", *source, *FIELDS, "--port", port)):
        wait_until(has_read_all)
        return {each.key: each.value for each in client.keys(topic).keys}


def command(*words: object) -> list[str]:
    return [sys.executable, "-m", "gmstream", *map(str, words)]


@contextlib.contextmanager
def running(*words):
    with subprocess.Popen(words, stdout=sys.stderr) as process:
        try:
            yield
        finally:
            process.terminate()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(is_done) -> None:
    deadline = time.monotonic() + 120
    while not is_done():
        if time.monotonic() > deadline:
            sys.exit("Gave up waiting after two minutes.")
        time.sleep(0.1)


if __name__ == "__main__":
    main()
