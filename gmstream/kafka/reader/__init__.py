"""Reading partitions in whole record batches, and committing offsets."""

from gmstream.kafka.reader.leaders import Leaders
from gmstream.kafka.reader.reader import DamagedBatchError, Fetched, Reader

__all__ = ["DamagedBatchError", "Fetched", "Leaders", "Reader"]
