"""A private authority, and a certificate of it for loopback."""

import ssl
from pathlib import Path
from typing import NamedTuple

import trustme


class Certificates(NamedTuple):
    ca: Path
    cert: Path
    key: Path

    @property
    def trust(self):
        return ssl.create_default_context(cafile=self.ca)


def write_certificates(folder, authority=None):
    authority = authority or trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    folder.mkdir(exist_ok=True)
    files = Certificates(*(folder / f"{name}.pem" for name in Certificates._fields))
    pems = authority.cert_pem, issued.cert_chain_pems[0], issued.private_key_pem
    for pem, file in zip(pems, files, strict=True):
        pem.write_to_path(file)
    return files
