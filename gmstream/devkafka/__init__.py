"""A real Apache Kafka on this machine's Java, for trying things out and for tests."""

from gmstream.devkafka.broker import LocalKafka, free_port

__all__ = ["LocalKafka", "free_port"]
