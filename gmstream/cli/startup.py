"""Keeps pyarrow from importing pandas, which costs time and memory and is not used."""

import sys


class _NoPandas:
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def block_pandas_import() -> None:
    """pyarrow tries once to import pandas, when it first converts a list. Make that try fail."""
    import pyarrow as pa

    finder = _NoPandas()
    sys.meta_path.insert(0, finder)
    try:
        pa.array([""])
    finally:
        sys.meta_path.remove(finder)
