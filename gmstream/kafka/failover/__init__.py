"""Getting a client off a broker that has hung or been cut off, as soon as Kafka has replaced it."""

from gmstream.kafka.failover.client import with_failover

__all__ = ["with_failover"]
