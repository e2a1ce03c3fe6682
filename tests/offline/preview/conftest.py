from tests.formats.conftest import registry  # noqa: F401
