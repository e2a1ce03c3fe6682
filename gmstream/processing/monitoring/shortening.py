"""A result or an alert that is too large for its topic goes without its sketch and heaviest ids."""

import logging
from typing import Any

import msgspec

from gmstream.kafka.writer import Cause, Record, RefusedError

log = logging.getLogger(__name__)


def shortened(refused: RefusedError) -> Record:
    """The writer's substitute for a record of JSON."""
    key, value, headers = refused.record
    if refused.cause is not Cause.SIZE or value is None:
        return refused.record
    if (brief := _without_details(body := msgspec.json.decode(value))) == body:
        return refused.record
    log.error("%s, so it is written without its sketch and heaviest ids", refused)
    return key, msgspec.json.encode(brief), headers


def _without_details(body: dict[str, Any]) -> dict[str, Any]:
    brief = {name: value for name, value in body.items() if name != "sketch"}
    if brief.get("top"):
        brief["top"] = []
    if brief.get("fired"):
        brief["fired"] = _without_details(brief["fired"])
    return brief
