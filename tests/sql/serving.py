"""Streams in this process, behind the real HTTP and SQL ports."""

import contextlib
from typing import NamedTuple

import pymysql

from gmstream import Client
from gmstream.query.stream import gatherer_of
from gmstream.web.access import Access
from gmstream.web.api import Api
from tests.web.local_api import served_api


class Server(NamedTuple):
    url: str
    port: int

    def connect(self, **options):
        return pymysql.connect(**{"host": "127.0.0.1", "port": self.port, "user": "me"} | options)

    def rows(self, *statements, **options):
        """Those of the last statement, through PyMySQL."""
        with self.connect(**options) as connection:
            return [ask(connection, statement) for statement in statements][-1]

    def client(self, token=None, **options):
        return Client(self.url, token, **options)


def ask(connection, statement, *values):
    with connection.cursor() as cursor:
        cursor.execute(statement, values or None)
        return list(cursor.fetchall())


@contextlib.contextmanager
def served(*streams, **access):
    api = Api(Access(**access))
    api.streams.update({stream.name: stream for stream in streams})
    with served_api(api, sql_port=0) as url:
        yield Server(url, api.sql_port)


def partitions_of(stream):
    return gatherer_of(stream).source.sources


def expire(stream, *horizons_ms):
    """Drop what each tier has before its horizon."""
    for partition in partitions_of(stream):
        partition.panes.roll_up()
        partition.panes.expire(list(horizons_ms))
