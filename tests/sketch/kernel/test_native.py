"""The kernel without Python: short of memory, and built by other compilers for other processors."""

import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from build_ffi import COMPILER_FLAGS, SOURCES
from tests.sketch.golden_files import (
    GOLDEN,
    LARGE_DIGEST,
    LARGE_EVENTS,
    golden_bytes,
    golden_events,
    is_compact,
)


def compiled(name, folder, compiler, *flags):
    kernel = SOURCES.glob("*.c")
    main, program = Path(__file__).parents[1] / "native" / f"{name}.c", folder / name
    options = [*COMPILER_FLAGS, "-Werror", *flags, f"-I{SOURCES}"]
    subprocess.run([compiler, *options, main, *kernel, "-lm", "-o", program], check=True)
    return program


@pytest.mark.skipif(sys.platform != "linux", reason="needs the linker's --wrap")
def test_a_failed_allocation_changes_nothing_and_leaks_nothing(tmp_path):
    wrap = "-Wl,--wrap=malloc,--wrap=realloc,--wrap=free"
    program = compiled("no_memory", tmp_path, "cc", "-O1", wrap)
    failures = subprocess.run([program], stdout=subprocess.PIPE, check=True).stdout
    assert int(failures) > 200


@pytest.mark.parametrize(
    ("compiler", "emulator"),
    [
        ("aarch64-linux-gnu-gcc", ["qemu-aarch64"]),
        ("x86_64-linux-gnu-gcc", ["qemu-x86_64", "-cpu", "Nehalem"]),
        ("clang", []),
    ],
    ids=["aarch64", "x86-64 without AVX", "clang"],
)
def test_another_build_matches_the_golden_files(tmp_path, compiler, emulator):
    for tool in compiler, *emulator[:1]:
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    program = compiled("build_sketch", tmp_path, compiler, *(["-static"] if emulator else []))

    def build(events, k, seed, compact=False):
        lines = "".join(f"{id} {weight}\n" for id, weight in events).encode()
        command = [*emulator, program, str(k), str(seed), str(int(compact))]
        return subprocess.run(command, input=lines, stdout=subprocess.PIPE, check=True).stdout

    for name, (_, k, seed) in GOLDEN.items():
        assert build(golden_events(name), k, seed, is_compact(name)) == golden_bytes(name)
    assert hashlib.sha256(build(LARGE_EVENTS, 1024, 0)).hexdigest() == LARGE_DIGEST
