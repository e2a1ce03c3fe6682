"""Getting a client off a broker that has hung or been cut off, as soon as Kafka has replaced it."""

from gmstream.kafka.failover.client import health_of, with_failover

__all__ = ["health_of", "with_failover"]
