"""Builds the C modules. `pip install` runs this; `python build_ffi.py` rebuilds them in place."""

import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from cffi import FFI

ROOT = Path(__file__).resolve().parent
SOURCES = ROOT / "csrc"

COMPILER_FLAGS = [
    "-std=gnu11",
    "-O3",
    "-Wall",
    "-Wextra",
    # A sketch must have the same bits on every processor; a fused multiply-add would change them.
    "-ffp-contract=off",
    # Scratch memory is reused for values of several types.
    "-fno-strict-aliasing",
    # Honours `#pragma omp simd`. It starts no threads and links no library.
    "-fopenmp-simd",
    "-fvisibility=hidden",
]


class Module(NamedTuple):
    """An extension module. Its paths are relative to `csrc`."""

    folders: list[str]  # whose C files are compiled
    headers: list[str]  # which declare what Python calls


MODULES = {
    "gmstream.sketch._kernel": Module(
        [".", "python", "store"], ["kernel.h", "store/map.h", "store/array.h"]
    ),
    "gmstream.events._ingest": Module(["ingest"], ["ingest/ingest.h"]),
}


def source_files(module: str, suffix: str) -> list[Path]:
    """A module's `.c` or `.h` files, relative to `csrc`."""
    folders = (SOURCES / name for name in MODULES[module].folders)
    return sorted(path.relative_to(SOURCES) for each in folders for path in each.glob(f"*{suffix}"))


def builder(module: str, csrc: Path) -> FFI:
    """The recipe for an extension module, given the path of `csrc` as the compiler will see it."""
    headers = MODULES[module].headers
    text = "".join((SOURCES / name).read_text(encoding="utf-8") for name in headers)
    ffi = FFI()
    ffi.cdef("\n".join(line for line in text.splitlines() if not line.startswith("#")))
    ffi.set_source(
        module,
        "\n".join(f'#include "{name}"' for name in headers),
        sources=[str(csrc / path) for path in source_files(module, ".c")],
        depends=[str(csrc / path) for path in source_files(module, ".h")],
        include_dirs=[str(csrc)],
        libraries=["m"],
        extra_compile_args=COMPILER_FLAGS,
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
    )
    return ffi


# setuptools takes only paths relative to setup.py.
kernel_builder, ingest_builder = (builder(module, Path("csrc")) for module in MODULES)

if __name__ == "__main__":
    for module in MODULES:
        target = ROOT.joinpath(*module.split(".")).with_suffix(".abi3.so")
        with tempfile.TemporaryDirectory() as folder:
            built = builder(module, SOURCES).compile(tmpdir=folder)
            # Writing into the old file would crash every process that has it loaded.
            target.unlink(missing_ok=True)
            shutil.copy(built, target)
