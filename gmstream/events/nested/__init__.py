"""What lies between a parser and validation: change events, Connect's types, and `unnest`."""

from gmstream.events.nested.expander import Expanded, Expander

__all__ = ["Expanded", "Expander"]
