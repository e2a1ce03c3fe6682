"""The names of settings, streams and topics."""

import difflib
import re
from collections.abc import Collection

from gmstream.errors import ConfigError


def check_known(given: Collection[str], known: Collection[str], place: str) -> None:
    """Refuse a name that is not known, with the one that was probably meant."""
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(known)}"
            raise ConfigError(f"{place} has no setting {name!r}: {hint}")


def is_name(text: str) -> bool:
    """Names become parts of topic names and routes, so they follow Kafka's rule for topics."""
    return bool(re.fullmatch(r"(?!\.+$)[A-Za-z0-9._-]{1,249}", text))


def check_name(name: object, setting: str) -> str:
    if not isinstance(name, str) or not is_name(name):
        raise ConfigError(
            f"{setting} is {name!r}: use 1 to 249 letters, digits, dots, hyphens and underscores"
        )
    return name
