"""PostgreSQL, Debezium on Kafka Connect, and a gmstream worker, checked against SQL.

    python examples/debezium/run.py

It needs Java 17, Maven, and PostgreSQL's `initdb`, `postgres` and `psql`. Everything listens on
127.0.0.1, and is stopped and deleted at the end.
"""

import contextlib
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gmstream import Client, GmstreamError
from gmstream.devkafka import LocalKafka, free_port

HERE = Path(__file__).resolve().parent
# Debian keeps PostgreSQL's programs off the path.
PATH = os.pathsep.join([os.environ["PATH"], *map(str, Path("/usr/lib/postgresql").glob("*/bin"))])
OWNER = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.

# The weight and the time of each stream in gmstream.toml, in SQL.
STREAMS = {
    "revenue": ("price", "paid"),
    "kilos_due": ("kilos", "due::timestamp at time zone 'UTC'"),
    "packed": ("price * kilos", "packed at time zone 'Europe/Paris'"),
    "shipped": ("kilos", "shipped at time zone 'Europe/Paris'"),
}
SUMS = """
    select shop, day, sum(weight) from (
        select shop, (({time}) at time zone 'UTC')::date as day, max({weight}) as weight
        from versions group by shop, day, id
    ) as ids group by shop, day
"""
FLATTEN = {
    "transforms": "flatten",
    "transforms.flatten.type": "io.debezium.transforms.ExtractNewRecordState",
    "transforms.flatten.delete.tombstone.handling.mode": "rewrite",
}


@contextlib.contextmanager
def running(command, log, user=None):
    with log.open("w") as out:
        process = subprocess.Popen(command, stdout=out, stderr=out, user=user, cwd=log.parent)
    try:
        yield
    except Exception:
        print(f"The end of {log.name}:", *log.read_text().splitlines()[-5:], sep="\n  ")
        raise
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_for(what, is_ready):
    print(f"Waiting for {what}", flush=True)
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with contextlib.suppress(subprocess.CalledProcessError, GmstreamError):
            if is_ready():
                return
        time.sleep(0.5)
    raise TimeoutError(f"gave up waiting for {what}")


def program(name):
    return shutil.which(name, path=PATH) or sys.exit(f"{name} is not installed")


class Postgres:
    def __init__(self, folder, stack):
        self.port, data = free_port(), folder / "data"
        data.mkdir()
        if OWNER:
            shutil.chown(data, OWNER)
        initdb = [program("initdb"), "--auth=trust", "--username=postgres", "--no-sync", data]
        subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, user=OWNER, cwd=folder)
        server = [program("postgres"), "-D", data, "-h", "127.0.0.1", "-p", str(self.port)]
        server += ["-k", "", "--wal_level=logical"]
        stack.enter_context(running(server, folder / "postgres.log", OWNER))
        wait_for("PostgreSQL", lambda: self.sql("select 1"))

    def sql(self, text):
        command = [program("psql"), "-XAtq", "-v", "ON_ERROR_STOP=1"]
        command.append(f"postgresql://postgres@127.0.0.1:{self.port}")
        done = subprocess.run(command, input=text, text=True, check=True, capture_output=True)
        return [line.split("|") for line in done.stdout.splitlines()]


def connect_command(folder, broker, database):
    """Kafka Connect with two connectors. Their converter and its types are left at the defaults."""

    def write(name, settings):
        file = folder / f"{name}.properties"
        file.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        return file

    def connector(name, more):
        settings = {
            "name": name,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "database.hostname": "127.0.0.1",
            "database.port": database.port,
            "database.user": "postgres",
            "database.dbname": "postgres",
            "plugin.name": "pgoutput",
            "slot.name": name,
            "publication.name": name,
            "topic.prefix": name,
            "table.include.list": "public.orders",
        }
        return write(name, settings | more)

    worker = {
        "bootstrap.servers": broker,
        "listeners": f"http://127.0.0.1:{free_port()}",
        "key.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
        "offset.storage.file.filename": folder / "offsets",
        "plugin.discovery": "service_load",
    }
    log = {
        "log4j.rootLogger": "WARN, out",
        "log4j.appender.out": "org.apache.log4j.ConsoleAppender",
        "log4j.appender.out.layout": "org.apache.log4j.SimpleLayout",
    }
    jars = folder / "classpath"
    maven = [program("mvn"), "-q", "-B", "-f", HERE / "pom.xml", "dependency:build-classpath"]
    subprocess.run([*maven, f"-Dmdep.outputFile={jars}"], check=True)
    return [
        *(program("java"), "-Xmx512m", f"-Dlog4j.configuration={write('log4j', log).as_uri()}"),
        *("-cp", jars.read_text(), "org.apache.kafka.connect.cli.ConnectStandalone"),
        write("connect", worker),
        connector("shop", {"skipped.operations": "none"}),  # By default, a truncate is not sent.
        connector("flat", FLATTEN),
    ]


def compare(client, database):
    """Prints each stream's outcome, and returns whether all agree with SQL."""
    verdicts = []
    for name, (weight, time_sql) in STREAMS.items():
        rows = database.sql(SUMS.format(weight=weight, time=time_sql))
        expected = {(shop, day): float(total) for shop, day, total in rows}
        found = {
            (shop, str(window.start.date())): window.value
            for shop in (each.key for each in client.keys(name).keys)
            for window in client.series(name, shop)
            if window.value
        }
        status = client.status(name)
        is_same = found.keys() == expected.keys() and all(
            math.isclose(found[place], total, rel_tol=1e-12) for place, total in expected.items()
        )
        verdicts.append(is_same and not status.rejected)
        print(
            f"{name}: {len(expected)} sums by shop and day {'match' if is_same else 'DIFFER from'} "
            f"SQL; {status.accepted} accepted, {status.skipped} skipped, {status.rejected} rejected"
        )
    return all(verdicts)


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o711)
        database = Postgres(folder, stack)
        database.sql((HERE / "before.sql").read_text())
        broker = stack.enter_context(LocalKafka()).address
        stack.enter_context(
            running(connect_command(folder, broker, database), folder / "connect.log")
        )
        streaming = "select count(*) from pg_stat_replication where state = 'streaming'"
        wait_for("Debezium", lambda: database.sql(streaming) == [["2"]])
        database.sql((HERE / "changes.sql").read_text())

        port, log = free_port(), folder / "worker.log"
        worker = [sys.executable, "-m", "gmstream", "worker", "--config", HERE / "gmstream.toml"]
        stack.enter_context(running([*worker, "--broker", broker, "--port", str(port)], log))
        client = Client(f"http://127.0.0.1:{port}")
        versions = int(database.sql("select count(*) from versions")[0][0])

        def has_read(name):
            status = client.status(name)
            return status.accepted + status.rejected >= versions

        wait_for("the worker", lambda: all(map(has_read, STREAMS)))
        print(*(line for line in log.read_text().splitlines() if "forget" in line), sep="\n")
        return compare(client, database)


if __name__ == "__main__":
    sys.exit(not main())
