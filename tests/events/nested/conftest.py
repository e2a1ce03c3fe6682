from tests.events.messages.conftest import registry

__all__ = ["registry"]
