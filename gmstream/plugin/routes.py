"""Adding the API's routes to the web server of the user's Faust app."""

from dataclasses import replace
from typing import Any

import faust

from gmstream.errors import ConfigError
from gmstream.secrets import read_token
from gmstream.web.access import Access
from gmstream.web.api import Api

_apis: dict[faust.App, Api] = {}


def api_of(app: faust.App, insecure: bool) -> Api:
    """The one API of all the streams that are attached to an app."""
    if app not in _apis:
        _apis[app] = Api(Access(read_token(), insecure))
        _mount_last(app, _apis[app])
    if insecure != _apis[app].access.insecure:
        raise ConfigError("an app's streams share their routes: give them all the same `insecure`")
    return _apis[app]


def _mount_last(app: Any, api: Api) -> None:
    """Add the routes after the app's own, and leave out any path that the app has taken."""
    own_hook = app.on_webserver_init

    async def learn_own_host(_: object) -> None:
        # Faust has applied its command line only by the time its server starts.
        api.access = replace(api.access, own_host=app.conf.canonical_url.host)

    def on_webserver_init(server: Any) -> None:
        own_hook(server)
        server.web_app.on_startup.append(learn_own_host)
        taken = {resource.canonical for resource in server.web_app.router.resources()}
        server.web_app.add_routes(route for route in api.routes() if route.path not in taken)

    app.on_webserver_init = on_webserver_init
