"""Keeps passwords and tokens out of the log. At the DEBUG level both clients log each request."""

import logging

_LOGGERS = ("aiokafka.conn", "kafka.net.connection", "kafka.protocol.parser")


def hide_credentials() -> None:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_has_no_credentials)


def _has_no_credentials(record: logging.LogRecord) -> bool:
    """kafka-python also logs the bytes that it sends, with no word of which request they are."""
    return not any(
        isinstance(each, bytes | bytearray) or type(each).__name__.startswith("SaslAuthenticate")
        for each in record.args or ()
    )
