"""Serving the dashboard. Its files hold no data, so they need no token; its calls do."""

from collections.abc import Iterator
from functools import partial
from importlib import resources
from importlib.resources.abc import Traversable

from aiohttp import web

_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    *(f"{directive} 'none'" for directive in ("base-uri", "form-action", "frame-ancestors")),
    "require-trusted-types-for 'script'",  # the browser itself refuses text as markup
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def routes() -> list[web.RouteDef]:
    """The page names its files as `gmstream/FILE`, which resolves alike from both of its paths."""
    folder = resources.files(__name__) / "static"
    page = partial(_send, (folder / "index.html").read_bytes(), "text/html")
    return [
        web.get("/", page),
        web.get("/gmstream", page),
        web.get("/gmstream/", _drop_slash),
        *_file_routes(folder, "/gmstream"),
    ]


def _file_routes(folder: Traversable, path: str) -> Iterator[web.RouteDef]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _file_routes(entry, f"{path}/{entry.name}")
        elif media_type := _MEDIA_TYPES.get(entry.name.rpartition(".")[2]):
            yield web.get(f"{path}/{entry.name}", partial(_send, entry.read_bytes(), media_type))


async def _send(body: bytes, media_type: str, request: web.Request) -> web.Response:
    return web.Response(body=body, content_type=media_type, charset="utf-8", headers=_HEADERS)


async def _drop_slash(request: web.Request) -> web.Response:
    return web.Response(status=302, headers={"Location": "../gmstream"})
