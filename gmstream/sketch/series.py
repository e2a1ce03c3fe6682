"""Refuses a pandas Series whose index contradicts what `Sketch.update` would make of it.

A Series is read as a plain column: its values, in their order. pandas is never imported.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.sketch.columns import validate_ids

_ID_NAME = re.compile(r"(?:^|[\W_])(?i:ids?)$|[a-z]I[dD]s?$")
_TEXT_TYPES = ("string", "bytes", "categorical", "mixed-integer")
_MAX_ROW_NUMBER = 2**32


def is_series(value: object) -> bool:
    return hasattr(value, "iloc") and getattr(value, "ndim", None) == 1


def check_ids(series: Any) -> None:
    """Raise if a Series that was passed alone looks like weights that are indexed by id."""
    if series.dtype.kind not in "iuf" or _ID_NAME.search(str(series.name)):
        return
    if _ids_in(series.index) is not None:
        ids = "series.index" + ".get_level_values(-1)" * (series.index.nlevels > 1)
        raise InputError(
            "The values of this Series may be ids or weights. If they are "
            f"the weights of the ids in the index, call update({ids}, series). If they are ids, "
            "pass series.to_numpy()."
        )


def check_order(ids: Any, codes: NDArray[Any], weights: Any) -> None:
    """Raise if the index of a Series of weights would pair them with the ids in another way."""
    is_reordered = False
    if is_series(ids) and ids.index.nlevels == weights.index.nlevels:
        if ids.index.equals(weights.index):
            return
        is_reordered = ids.index.isin(weights.index).all()
    if not is_reordered and (labels := _ids_in(weights.index)) is not None and labels is not ids:
        ours, theirs = codes.view(np.uint64), validate_ids(labels)[0]
        is_reordered = not np.array_equal(ours, theirs) and np.array_equal(
            np.sort(ours), np.sort(theirs)
        )
    if is_reordered:
        raise InputError(
            "update() pairs ids and weights by position, but the index of these weights has them "
            "in another order. Reorder them with weights.loc[...], or pass weights.to_numpy() if "
            "the positions are right."
        )


def _ids_in(index: Any) -> Any:
    """The innermost labels, unless they are times, or the row numbers that a filter leaves."""
    labels = index.get_level_values(-1)
    if not len(labels):
        return None
    if labels.dtype.kind in "iuf":
        are_ids = labels.name is not None or (labels.dropna() > _MAX_ROW_NUMBER).any()
    else:
        are_ids = labels.inferred_type in _TEXT_TYPES
    return labels if are_ids else None
