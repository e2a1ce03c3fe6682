"""An OIDC provider on loopback, which grants signed JWTs for client credentials."""

import json
import threading
import time
import uuid
from base64 import b64decode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

CLIENT_ID, SECRET = "alice", "secret-hunter2 é:+%"
AUDIENCE, ISSUER = "kafka", "tests"


def _encoded(value):
    raw = value if isinstance(value, bytes) else json.dumps(value).encode()
    return urlsafe_b64encode(raw).decode().rstrip("=")


class IdentityProvider(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/token"
        self.keys_url = f"http://127.0.0.1:{self.server_port}/keys"
        self._key = rsa.generate_private_key(65537, 2048)
        self.answering = threading.Event()
        self.reset()

    def reset(self):
        self.lifetime_s = 3600
        self.failure = None  # a status and a body to give in place of a token
        self.requests = []  # the path and form of each
        self.granted = []
        self.answering.set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self.shutdown()
        self.server_close()

    def sign(self, lifetime_s, audience=AUDIENCE):
        now = int(time.time())
        claims = {"sub": CLIENT_ID, "aud": audience, "iss": ISSUER, "jti": uuid.uuid4().hex}
        claims |= {"iat": now, "exp": now + 1 + lifetime_s}
        signed = f"{_encoded({'alg': 'RS256', 'kid': 'only'})}.{_encoded(claims)}"
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{_encoded(signature)}"

    def keys(self):
        modulus = _encoded(self._key.public_key().public_numbers().n.to_bytes(256))
        return {"keys": [{"kty": "RSA", "kid": "only", "use": "sig", "n": modulus, "e": "AQAB"}]}

    def grant(self, path, authorization, form):
        self.requests.append((path, form))
        self.answering.wait()
        if self.failure:
            return self.failure
        pair = b64decode(authorization.removeprefix("Basic ")).decode().split(":")
        if list(map(unquote_plus, pair)) != [CLIENT_ID, SECRET]:
            return 401, {"error": "invalid_client", "error_description": f"not {pair}"}
        if form["grant_type"] != ["client_credentials"]:
            return 400, {"error": "unsupported_grant_type"}
        self.granted.append(token := self.sign(self.lifetime_s))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.lifetime_s}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, None))
        self._reply(200, self.server.keys())

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self._reply(*self.server.grant(self.path, self.headers["Authorization"], form))

    def _reply(self, status, body):
        self.send_response(status)
        if 300 <= status < 400:
            self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *args):
        pass
