"""Keeps passwords and tokens out of the log. At the DEBUG level aiokafka logs each request."""

import logging


def hide_credentials() -> None:
    logging.getLogger("aiokafka.conn").addFilter(_has_no_credentials)


def _has_no_credentials(record: logging.LogRecord) -> bool:
    return not any(type(each).__name__.startswith("SaslAuthenticate") for each in record.args or ())
