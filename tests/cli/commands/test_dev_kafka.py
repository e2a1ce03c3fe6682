import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from gmstream.devkafka import free_port
from tests.cli.runner import run
from tests.waiting import wait_until

COMMAND = [
    sys.executable,
    "-c",
    "from gmstream.cli.commands.dev_kafka import dev_kafka; dev_kafka()",
]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def start(local_kafka):
    """Runs the command until it is ready, and gives its process, its port and its log file."""
    processes = []

    def until_ready(*options):
        port = free_port()
        command = [*COMMAND, "--port", str(port), *options]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        processes.append(process)
        assert f"ready at 127.0.0.1:{port}" in process.stdout.readline()
        assert listens(port)
        return process, port, Path(process.stdout.readline().removeprefix("Its log is ").strip())

    yield until_ready
    for process in processes:
        process.kill()
        process.communicate()


def test_sigterm_shuts_down_in_good_order_and_keeps_the_folder(start, tmp_path):
    folder = tmp_path / "a folder, with späces"
    process, port, log_file = start("--dir", folder)
    sent = run("send", "-", f"--broker=127.0.0.1:{port}", "--topic=new", stdin="id\n1\n")
    assert sent.stdout == "Sent 1 row to new (4 partitions).\n"
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 0
    assert not listens(port)
    assert log_file.parent == folder
    assert "shut down completed" in log_file.read_text()


def test_kill_9_leaves_neither_broker_nor_data_behind(start):
    process, port, log_file = start()
    assert log_file.exists()
    process.kill()
    wait_until(lambda: not listens(port), "the broker to end")
    wait_until(lambda: not log_file.parent.exists(), "its folder to be deleted")
