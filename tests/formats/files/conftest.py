import pytest

from gmstream.formats.files import input_file


@pytest.fixture(params=[7, None], ids=["tiny blocks", "one block"])
def any_block_size(request, monkeypatch):
    """With tiny blocks, every row beyond the first 120 bytes straddles some."""
    if request.param:
        monkeypatch.setattr(input_file, "BLOCK_BYTES", request.param)
        monkeypatch.setattr("gmstream.formats.files._HEAD_BYTES", 120)
