"""The admin API and the status page."""

import hmac
from collections.abc import Awaitable, Callable, Iterable, Mapping
from http import HTTPStatus
from importlib import resources
from pathlib import PurePath
from typing import Protocol

from aiohttp import web
from prometheus_client import Metric

from node.admin import metrics
from node.admin.schema import HistoryPoint, Status
from node.config import Config
from node.config.services import DEFAULT

_PAGE_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Administered(Protocol):
    @property
    def config(self) -> Config: ...
    def status(self, service: str) -> Status: ...
    def history(self, service: str) -> list[HistoryPoint]: ...
    def collect(self) -> tuple[Iterable[Metric], Mapping[str, Iterable[Metric]]]:
        """The daemon's own metrics, and the data plane's by service."""

    def why_not_ready(self, service: str) -> str | None: ...
    def set_draining(self, draining: bool, service: str | None) -> None: ...


def admin_app(daemon: Administered) -> web.Application:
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
        if name is not None and name not in (known := (DEFAULT, *daemon.config.services)):
            raise web.HTTPNotFound(text=f"there is no service {name!r:.40} here, only {', '.join(known)}\n")
        return name

    async def status(request: web.Request) -> web.Response:
        return web.json_response(daemon.status(service_of(request) or DEFAULT))

    async def history(request: web.Request) -> web.Response:
        return web.json_response(daemon.history(service_of(request) or DEFAULT))

    async def prometheus(_: web.Request) -> web.Response:
        body = metrics.render(daemon.status(DEFAULT), *daemon.collect())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(request: web.Request) -> web.Response:
        reason = daemon.why_not_ready(service_of(request) or DEFAULT)
        return web.Response(text=f"{reason or 'ok'}\n", status=HTTPStatus.SERVICE_UNAVAILABLE if reason else 200)

    async def drain(request: web.Request) -> web.Response:
        _authorise(request, daemon.config)
        daemon.set_draining(request.method == "POST", service_of(request))
        return await status(request)

    app = web.Application(middlewares=[_add_headers], client_max_size=1024)
    app.add_routes(
        [
            web.get("/", page_file),
            web.get("/page/{name}", page_file),
            web.get("/status", status),
            web.get("/history", history),
            web.get("/metrics", prometheus),
            web.get("/healthz", alive),
            web.get("/readyz", ready),
            web.post("/drain", drain),
            web.delete("/drain", drain),
        ]
    )
    return app


@web.middleware
async def _add_headers(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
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
