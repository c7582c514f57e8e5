"""Keeping a client with the connection that it logs in, and everybody else away from it."""

from node.dataplane.builtin.http.logins import AUTHORIZATION
from node.dataplane.builtin.http.streams import Client
from node.dataplane.builtin.proxy.request import Login, Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.peer import relay_headers

_LOGIN_TO = relay_headers.LOGIN_TO.lower()
_ADDED_BY_PROXIES = frozenset({b"via", b"forwarded", b"x-forwarded-for"})


def follow(service: ServiceProxy, request: Request, client: Client, from_peer: bool) -> str | None:
    """Give the request its `login`, if it is part of one. Returns the site where that is under way, if any."""
    has_credentials = AUTHORIZATION in request.head.held
    if request.head.version == b"2":
        # Its streams run side by side, so each gets a connection that is closed after one answer.
        request.login = Login(outlives_handshake=False)
        request.login.close()
        return None
    outlives_handshake = _has_one_user(service, request, client, from_peer)
    login = client.logins.get(service)
    assert login is None or isinstance(login, Login)
    if login is not None and not _can_go_on(service, login):
        client.logins.pop(service).close()
        login = None
    fits = (
        login is not None
        and login.outlives_handshake == outlives_handshake
        and not (request.local and login.backend is None)
    )
    if login is not None and fits and (outlives_handshake or has_credentials):
        request.login = login
        return login.site_name
    if has_credentials:
        if login is not None:
            login.close()
        client.logins[service] = request.login = Login(outlives_handshake)
    return None


def _has_one_user(service: ServiceProxy, request: Request, client: Client, from_peer: bool) -> bool:
    """A proxy may send anybody's request on its connection next. So may a peer, unless it says otherwise."""
    held = request.head.held
    if from_peer:
        return _LOGIN_TO in held
    return _ADDED_BY_PROXIES.isdisjoint(held) and not service.site.trusts(client.address)


def _can_go_on(service: ServiceProxy, login: Login) -> bool:
    if not login.is_ready:
        return False
    if (backend := login.backend) is not None:
        return backend in service.backends.all and login.pool is backend.http1_pool and not backend.unusable
    peer = service.peers.by_name.get(login.site_name)
    return peer is not None and login.pool is peer.pool and login.site_name not in service.avoid
