"""One Kafka node, broker and KRaft controller in one, on the loopback interface."""

import contextlib
import json
import os
import re
import socket
import time
import uuid
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from gmstream.devkafka.jars import kafka_jars
from gmstream.devkafka.java import ChildProcess, find_java
from gmstream.devkafka.tempdir import temporary_folder
from gmstream.errors import ConfigError, UnavailableError

HOST = "127.0.0.1"
START_TIMEOUT_S = 120
STOP_GRACE_S = 30

# This JVM is short-lived and shares its cores, so turn off the optimising compiler and G1.
_JVM_OPTIONS = (
    "-Xms128m",
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd HH:mm:ss.SSS",
)

SINGLE_NODE: Mapping[str, object] = {
    # By default the internal topics ask for three nodes and 50 partitions each.
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    # Retention goes by the records' own timestamps, and would delete replayed history at once.
    "log.retention.ms": -1,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "broker.heartbeat.interval.ms": 250,
}

_SETTINGS = {
    **SINGLE_NODE,
    "process.roles": "broker,controller",
    "node.id": 1,
    "log.dirs": "data",
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": (
        "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,"
        "SASL_PLAINTEXT:SASL_PLAINTEXT,SASL_SSL:SASL_SSL"
    ),
}

_recent_ports: deque[int] = deque(maxlen=64)


def free_port() -> int:
    """A loopback port that nothing listens on just now.

    A caller may want several before it listens on any, so none of the last few is given again.
    """
    while True:
        with socket.create_server((HOST, 0)) as probe:
            port: int = probe.getsockname()[1]
        if port not in _recent_ports:
            _recent_ports.append(port)
            return port


class LocalKafka:
    """An Apache Kafka broker that lives no longer than this process.

        with LocalKafka() as kafka:
            producer = KafkaProducer(bootstrap_servers=kafka.address)

    `directory` holds the data and the log; by default it is a temporary one, deleted at the end of
    the `with` block. `port` defaults to a free one. After `stop()` or `kill()`, `start()` brings
    the broker back on the same port with the same data.

    `settings` are Kafka's broker settings and override ours, except that `listeners`, such as
    "SSL://127.0.0.1:9093", are opened as well as the plain one at `address`.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str] | None = None,
        port: int | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self._is_temporary, self._cleanup = directory is None, contextlib.ExitStack()
        if directory is None:
            directory = self._cleanup.enter_context(temporary_folder("gmstream-kafka-"))
        self.directory = Path(directory).absolute()
        self.log_file = self.directory / "kafka.log"
        self.port = port or free_port()
        self.address = f"{HOST}:{self.port}"
        self._settings = dict(settings or {})
        self._cluster_id = uuid.uuid4().hex
        self._jvm: ChildProcess | None = None

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with self._cleanup:
            if self._is_temporary:
                self.kill()
            else:
                self.stop()

    @property
    def pid(self) -> int | None:
        """The JVM's process id while it runs."""
        return self._jvm.pid if self._jvm and self._jvm.wait(0) is None else None

    def start(self) -> None:
        """Return once the broker serves clients; UnavailableError says why it cannot."""
        if self.pid is not None:
            return
        self._check_port()
        java = self._java_command()
        properties = self._write_properties()
        try:
            if not (self.directory / "data" / "meta.properties").exists():
                tool = ["kafka.tools.StorageTool", "format", "--cluster-id", self._cluster_id]
                self._run([*java, *tool, "--config", properties], until=None)
            self._run([*java, "kafka.Kafka", properties], until="Kafka Server started")
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Shut down cleanly, keeping the data."""
        if self._jvm:
            self._jvm.stop(STOP_GRACE_S)

    def kill(self) -> None:
        """End the broker as a crash would, keeping the data."""
        if self._jvm:
            self._jvm.kill()

    def wait(self) -> int | None:
        """Block until the broker ends, and give its exit status; None if it was never started."""
        return self._jvm.wait() if self._jvm else None

    def _check_port(self) -> None:
        try:
            socket.create_server((HOST, self.port)).close()
        except OSError as error:
            raise ConfigError(
                f"Kafka cannot listen on {self.address}: {os.strerror(error.errno or 0)}. "
                "Choose another port."
            ) from error

    def _java_command(self) -> list[str]:
        return [find_java(), *_JVM_OPTIONS, "-cp", os.pathsep.join(map(str, kafka_jars()))]

    def _controller_address(self) -> str:
        return f"{HOST}:{free_port()}"

    def _write_properties(self) -> str:
        controller = self._controller_address()
        settings = {**_SETTINGS, "controller.quorum.voters": f"1@{controller}", **self._settings}
        listeners = f"PLAINTEXT://{self.address},CONTROLLER://{controller}"
        if more := settings.get("listeners"):
            listeners += f",{more}"
        settings["listeners"] = listeners
        # The escapes of a JSON string are also those of a Java properties file.
        lines = [f"{name}={json.dumps(str(value))[1:-1]}\n" for name, value in settings.items()]
        file = self.directory / "server.properties"
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            file.touch(mode=0o600)  # Settings may hold passwords.
            file.write_text("".join(lines))
            self.log_file.touch()
        except OSError as error:
            raise ConfigError(
                f"Kafka cannot keep its data in {self.directory}: {error.strerror}. "
                "Choose another folder."
            ) from error
        return file.name

    def _run(self, command: list[str], until: str | None) -> None:
        """Start a JVM, and wait until it logs `until` or, given None, until it exits with 0."""
        deadline = time.monotonic() + START_TIMEOUT_S
        with self.log_file.open(errors="replace") as log:
            log.seek(0, os.SEEK_END)
            self._jvm = ChildProcess(command, self.log_file)
            output = ""
            while time.monotonic() < deadline:
                status = self._jvm.wait(0.05)
                output += log.read()
                if status == 0 if until is None else until in output:
                    return
                if status is not None:
                    raise UnavailableError(f"Kafka did not start: {_cause(output)}")
        raise UnavailableError(f"Kafka did not start in {START_TIMEOUT_S} s: {_cause(output)}")


def _cause(output: str) -> str:
    """The line of a log that best says what went wrong: the root of the first stack trace."""
    trace = re.search(r"^.+\n(?:\tat .*\n)(?:(?:\t|Caused by: ).*\n)*", output, re.MULTILINE)
    if trace is None:
        return output.strip().rpartition("\n")[2] or "it logged nothing"
    causes = [line for line in trace[0].splitlines() if not line.startswith("\t")]
    return causes[-1].removeprefix("Caused by: ")
