from tests.formats.conftest import registry

__all__ = ["registry"]
