"""Asking one broker of several. Kafka's clients choose whom to ask, and may choose a frozen one."""

import asyncio

from aiokafka.conn import create_conn
from aiokafka.protocol.coordination import FindCoordinatorRequest

from tests.waiting import wait_until


def ask(broker, request):
    async def send():
        host, port = broker.address.split(":")
        connection = await create_conn(host, int(port))
        try:
            return await connection.send(request)
        finally:
            await connection.close()

    return asyncio.run(send())


def coordinator_of(group, broker):
    def found():
        reply = ask(broker, FindCoordinatorRequest(group, 0))
        return not reply.error_code and reply.coordinator_id

    return wait_until(found, "a coordinator")
