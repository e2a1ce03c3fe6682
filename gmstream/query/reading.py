"""Reading the panes that a query needs from a store, without holding them all in memory."""

from collections.abc import Iterator, Sequence

from gmstream.query.selection import Selection
from gmstream.sketch.maps import SketchMap
from gmstream.sketch.texts import encode
from gmstream.windows.parts import CHUNK_BYTES, StoredPane

_PIECE_BYTES = 2**23


def keys_to_read(selection: Selection) -> list[bytes] | None:
    """None for all of them."""
    named = [keys for keys in selection.key_sets if isinstance(keys, tuple)]
    return list(map(encode, set().union(*named))) if len(named) == len(selection.key_sets) else None


def bytes_to_read(panes: Sequence[tuple[int, StoredPane]], keys: Sequence[bytes] | None) -> int:
    """About how many. Each key costs the chunk that it falls in."""
    return sum(
        pane.nbytes if keys is None else min(pane.nbytes, len(keys) * CHUNK_BYTES)
        for _, pane in panes
    )


def read_in_pieces(
    panes: Sequence[tuple[int, StoredPane]], keys: Sequence[bytes] | None, k: int, seed: int
) -> Iterator[tuple[list[int], list[SketchMap]]]:
    """Labels and their maps. Panes with the same label are merged as they are read."""
    piece: dict[int, SketchMap] = {}
    size = 0
    for label, pane in panes:
        for some in pane.read(keys):
            if label not in piece:
                piece[label] = SketchMap(k, seed)
            # What was read counts too, so that a piece takes a bounded time.
            size += max(piece[label].load(*some), sum(map(len, some[1])))
            if size > _PIECE_BYTES:
                yield list(piece), list(piece.values())
                piece, size = {}, 0
    if piece:
        yield list(piece), list(piece.values())
