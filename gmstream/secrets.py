"""Secrets come from the environment or a file, never from a flag, which others can see."""

import os
import re
from pathlib import Path

from gmstream.errors import ConfigError

TOKEN_VARIABLE = "GMSTREAM_TOKEN"
STREAM_TOKENS_VARIABLE = "GMSTREAM_STREAM_TOKENS"


def read_secret(variable: str, file: Path | None = None) -> str | None:
    """A secret from a file, else from the file that VARIABLE_FILE names, else from VARIABLE."""
    path = file or os.environ.get(f"{variable}_FILE")
    return read_secret_file(path) if path else os.environ.get(variable) or None


def read_secret_file(path: str | Path) -> str:
    try:
        secret = Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"cannot read the secret in {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"cannot read the secret in {path}: it is not UTF-8 text") from None
    if not secret:
        raise ConfigError(f"{path} is empty, and should hold a secret")
    return secret


def fits_header(text: str) -> bool:
    """Whether it is printable ASCII without spaces. An HTTP client's own error would quote it."""
    return bool(re.fullmatch(r"[!-~]+", text))


def read_token(file: Path | None = None) -> str | None:
    token = read_secret(TOKEN_VARIABLE, file)
    if token is not None and not fits_header(token):
        raise ConfigError("the token must be printable ASCII without spaces, to fit in a header")
    return token
