"""What a worker takes from its machine, and what it must not."""

import os

from faust.types.settings import Settings as FaustSettings

from gmstream.settings.stream import Settings
from tests.cli.runner import write
from tests.workers import GMSTREAM, Process


def test_streams_share_the_default_memory_and_ignore_fausts_variables(cluster, tmp_path):
    names = [each.env_name for each in FaustSettings.SETTINGS.values() if each.env_name]
    names.remove("APP_ENV_PREFIX")  # with which Faust would look for none of the others
    names += ["DJANGO_SETTINGS_MODULE", "NO_CYTHON", "DEVLOG", "FAUST_WEB_PORT"]
    env = os.environ | dict.fromkeys(names, "tcp://127.0.0.1:1")
    streams = [f"{cluster.topic}-{number}" for number in range(2)]
    tables = "".join(f'[streams.{name}]\ntopic = "{cluster.topic}"\n' for name in streams)
    flags = "--broker", cluster.broker, "--port=0", "--verbose"
    cluster.send([{"id": 1}])
    command = [*GMSTREAM, "worker", "--config", write(tmp_path / "a.toml", tables), *flags]
    with Process(command, env=env) as worker:
        for name in streams:
            assert worker.wait_for_events(name, 1)["accepted"] == 1
        half = Settings.parse("alone", {}).memory_limit_bytes
        assert worker.metric("memory_limit_bytes") == half // 2 * 2
        assert "DJANGO" not in worker.log
