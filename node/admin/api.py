"""The HTTP routes on `admin_listen`: the status page, its JSON, metrics, health checks and draining.

Only `/drain` changes anything, and only it needs the admin token. `?service=NAME` selects one service. The figures come
from the `Observer`, and the page's static files from the folder `page`.
"""

import hmac
from collections.abc import Callable
from http import HTTPStatus
from importlib import resources
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler

from node.admin import metrics
from node.admin.observer import Observer
from node.config import Config
from node.config.services import DEFAULT

_PAGE_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def admin_app(observer: Observer, set_draining: Callable[[bool, str | None], None]) -> web.Application:
    """Build the admin API. `set_draining` is given the new state, and a service's name or None for the whole site."""
    page = {
        file.name: (file.read_bytes(), _PAGE_TYPES[suffix])
        for file in (resources.files("node.admin") / "page").iterdir()
        if (suffix := PurePath(file.name).suffix) in _PAGE_TYPES
    }

    async def page_file(request: web.Request) -> web.Response:
        if (file := page.get(request.match_info.get("name", "index.html"))) is None:
            raise web.HTTPNotFound
        return web.Response(body=file[0], content_type=file[1], charset="utf-8")

    def service_of(request: web.Request) -> str | None:
        name = request.query.get("service")
        if name is not None and name not in (known := (DEFAULT, *observer.config.services)):
            raise web.HTTPNotFound(text=f"there is no service {name!r:.40} here, only {', '.join(known)}\n")
        return name

    async def status(request: web.Request) -> web.Response:
        return web.json_response(observer.status(service_of(request) or DEFAULT))

    async def history(request: web.Request) -> web.Response:
        return web.json_response(observer.history(service_of(request) or DEFAULT))

    async def prometheus(_: web.Request) -> web.Response:
        return web.Response(body=observer.metrics(), headers={"Content-Type": metrics.CONTENT_TYPE})

    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(request: web.Request) -> web.Response:
        reason = observer.why_not_ready(service_of(request) or DEFAULT)
        return web.Response(text=f"{reason or 'ok'}\n", status=HTTPStatus.SERVICE_UNAVAILABLE if reason else 200)

    async def drain(request: web.Request) -> web.Response:
        _authorise(request, observer.config)
        set_draining(request.method == "POST", service_of(request))
        return await status(request)

    app = web.Application(middlewares=[_add_headers], client_max_size=1024)
    app.router.add_get("/", page_file)
    app.router.add_get("/page/{name}", page_file)
    app.router.add_get("/status", status)
    app.router.add_get("/history", history)
    app.router.add_get("/metrics", prometheus)
    app.router.add_get("/healthz", alive)
    app.router.add_get("/readyz", ready)
    app.router.add_post("/drain", drain)
    app.router.add_delete("/drain", drain)
    return app


@web.middleware
async def _add_headers(request: web.Request, handler: Handler) -> web.StreamResponse:
    response = await handler(request)
    response.headers.update(_HEADERS)
    return response


def _authorise(request: web.Request, config: Config) -> None:
    if config.admin_token is None:
        raise web.HTTPForbidden(text="this daemon's config has no admin_token, so its state cannot be changed\n")
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    expected = config.admin_token.get_secret_value().encode()
    if scheme.lower() != "bearer" or not hmac.compare_digest(token.encode(errors="replace"), expected):
        raise web.HTTPUnauthorized(text="the admin token is wrong or missing\n", headers={"WWW-Authenticate": "Bearer"})
