import os
import pickle
import subprocess
import sys

import pytest

from tests.formats.decoding import message
from tests.formats.messages.worst import CASES


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
@pytest.mark.parametrize("name", CASES)
def test_the_worst_messages_take_under_300_mb(registry, tmp_path, name):
    settings, make = CASES[name]
    if type(value := make()) is tuple:
        value, schema, kind = value
        registry.add(schema, kind)
        settings = settings | {"schema_registry": registry.url}
    (path := tmp_path / "case").write_bytes(pickle.dumps((settings, message(value))))
    command = [sys.executable, "-m", "tests.formats.messages.worst", path]
    as_a_worker = os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system"}
    output = subprocess.run(
        command, env=as_a_worker, stdout=subprocess.PIPE, text=True, check=True, timeout=15
    ).stdout
    path.unlink()
    print(name, output, end="")
    megabytes, events, reason = output.split()
    assert int(megabytes) < 300
    assert int(events) or reason != "None"
