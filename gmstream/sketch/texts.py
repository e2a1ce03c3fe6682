"""Many strings in one UTF-8 buffer with offsets, as Arrow holds keys and the kernel takes them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, eq=False)
class Texts:
    """Text `i` is `data[starts[i] : starts[i + 1]]`. The kernel reads those spans unchecked."""

    data: bytes
    starts: NDArray[np.int64]

    @classmethod
    def of(cls, texts: Sequence[str] | Sequence[bytes]) -> Self:
        parts: Sequence[Any] = texts
        if parts and isinstance(parts[0], str):
            parts = list(map(encode, parts))
        starts = np.zeros(len(parts) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, parts), np.int64, len(parts)), out=starts[1:])
        return cls(b"".join(parts), starts)

    @classmethod
    def join(cls, parts: Sequence["Texts"]) -> Self:
        sizes = [np.zeros(1, np.int64), *(np.diff(part.starts) for part in parts)]
        data = b"".join(part.data[part.starts[0] : part.starts[-1]] for part in parts)
        return cls(data, np.cumsum(np.concatenate(sizes)))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[str]:
        return map(bytes.decode, self.encoded())

    def take(self, rows: NDArray[np.intp]) -> Self:
        spans = map(slice, self.starts[rows].tolist(), self.starts[rows + 1].tolist())
        return self.of(list(map(self.data.__getitem__, spans)))

    def encoded(self) -> list[bytes]:
        data = self.data
        return [data[start:end] for start, end in pairwise(self.starts.tolist())]


def encode(text: str) -> bytes:
    """UTF-8 that lets a lone surrogate through, so a query with one finds no key and no error."""
    return text.encode(errors="surrogatepass")
