"""Kafka clients: connecting, reading, writing and administering. They know no stream."""
