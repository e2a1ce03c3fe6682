"""Adding the API's routes to the web server of the user's Faust app."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from aiohttp import web

from gmstream.web.access import Access, hide_malformed_requests
from gmstream.web.api import Api, Handler, error_reply


def mount_api(app: Any, insecure: bool, server_ca: Path | None = None) -> Api:
    """Add the routes after the app's own, and leave out any path that the app has taken."""
    api = Api(Access.read({"insecure": insecure}, server_ca))
    hide_malformed_requests()
    own_hook = app.on_webserver_init

    async def learn_own_url(_: object) -> None:
        # Faust has applied its command line only by the time its server starts.
        if app.conf.web_ssl_context:  # its default URL begins with http:// even then
            app.conf.canonical_url = app.conf.canonical_url.with_scheme("https")
        api.access = replace(api.access, own_host=app.conf.canonical_url.host)

    def on_webserver_init(server: Any) -> None:
        own_hook(server)
        server.web_app.on_startup.append(learn_own_url)
        if api.access.stream_tokens:
            _guard_fausts_pages(server, api.access)
        taken = {resource.canonical for resource in server.web_app.router.resources()}
        server.web_app.add_routes(route for route in api.routes() if route.path not in taken)

    app.on_webserver_init = on_webserver_init
    return api


def _guard_fausts_pages(server: Any, access: Access) -> None:
    """Those such as /table and /router name every stream, so they need the workers' token."""
    modules = {path: type(view).__module__ for path, view in server.views.items()}
    paths = {
        path
        for path, module in modules.items()
        if module.startswith("faust.web.apps.") and not module.endswith(".production_index")
    }

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        resource = request.match_info.route.resource
        try:
            if resource and resource.canonical in paths:
                access.check(request).check_unlimited()
        except web.HTTPClientError as error:
            return error_reply(error)
        return await handler(request)

    server.web_app.middlewares.append(guard)
