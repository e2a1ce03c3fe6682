import asyncio
import base64
import uuid

import pytest
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import UnknownTopicOrPartitionError

from gmstream.kafka import topic_id


def ask(cluster, topic):
    async def run():
        admin = AIOKafkaAdminClient(bootstrap_servers=cluster.broker)
        await admin.start()
        try:
            return await topic_id.topic_id(admin, topic)
        finally:
            await admin.close()

    return asyncio.run(run())


def test_it_is_the_id_that_another_client_finds(cluster):
    (described,) = cluster.admin.describe_topics([cluster.topic])
    found = base64.urlsafe_b64decode(ask(cluster, cluster.topic) + "==")
    assert found == uuid.UUID(str(described["topic_id"])).bytes


def test_a_missing_topic_is_an_error(cluster):
    with pytest.raises(UnknownTopicOrPartitionError):
        ask(cluster, f"{cluster.topic}-missing")


def test_a_broker_that_lacks_the_version_gives_none(cluster, monkeypatch):
    monkeypatch.setattr(topic_id._Body, "API_VERSION", 999)
    assert ask(cluster, cluster.topic) is None
