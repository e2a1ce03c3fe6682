from tests.events.messages.conftest import registry  # noqa: F401
