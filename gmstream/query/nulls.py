"""JSON has null for a value or a bound that is no finite number. Python has NaN and infinity."""

import math
from typing import Any


def with_floats(decoded: Any) -> Any:
    """Replace the nulls of every estimate in some decoded JSON."""
    if isinstance(decoded, list):
        return list(map(with_floats, decoded))
    if not isinstance(decoded, dict):
        return decoded
    members = {name: with_floats(member) for name, member in decoded.items()}
    if not isinstance(members.get("exact"), bool):
        return members
    unbounded = math.nan if members.get("value") is None else math.inf
    floats = {"value": math.nan, "low": -unbounded, "high": unbounded}
    return members | {name: floats[name] for name in floats if members.get(name) is None}
