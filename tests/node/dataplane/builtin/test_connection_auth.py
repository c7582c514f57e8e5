"""Connection-based authentication: NTLM and Negotiate authenticate a connection, not a request.

Such a connection must serve the client that authenticated it, and nobody else.
"""

import asyncio
import base64
import shutil
import struct

import pytest
from h2.errors import ErrorCodes

from tests.node.dataplane.builtin.rig import ask, reply, until
from tests.node.dataplane.builtin.rig_http2 import head

pytestmark = pytest.mark.usefixtures("virtual_time")


async def ntlm_backend(request, wire):
    """A backend that authenticates connections, and responds with the name of the connection's user.

    The token `hello` gets a challenge, and the next token on that connection is the user's name. A token that starts
    with `ticket-` authenticates in one step, as Kerberos does.
    """
    scheme, _, token = (request["authorization"] or "").partition(" ")
    challenged, wire.challenged = getattr(wire, "challenged", False), token == "hello"
    if token:
        wire.user = token if not wire.challenged and (challenged or token.startswith("ticket-")) else None
    if user := getattr(wire, "user", None):
        await wire.finish(request)
        wire.send(reply(user.encode(), 302 if request.head.target == b"/moved" else 200))
    else:
        wire.send(reply(b"who?", 401, f"WWW-Authenticate: {f'{scheme} puzzle' if wire.challenged else 'NTLM'}\r\n"))
        await wire.finish(request)


async def authenticate(wire, user, scheme="NTLM", headers="", **options):
    challenge = await wire.exchange(ask(headers=f"authorization: {scheme} hello\r\n{headers}", **options))
    assert challenge["www-authenticate"] == f"{scheme} puzzle"
    return (await wire.exchange(ask(headers=f"Authorization: {scheme} {user}\r\n{headers}", **options))).body


async def strangers(site):
    """The statuses that other clients get, who send no credentials."""
    return {response.status for response in await asyncio.gather(*(site.exchange(ask()) for _ in range(6)))}


@pytest.mark.parametrize("scheme", ["NTLM", "negotiate"])
async def test_an_authenticated_connection_serves_its_client_alone_and_closes_with_it(front, scheme):
    site = await front(ntlm_backend, tls=True)
    ann, bob = await site.connect(), await site.connect()
    assert await asyncio.gather(authenticate(ann, "ann", scheme), authenticate(bob, "bob", scheme)) == [b"ann", b"bob"]
    assert await strangers(site) == {401}
    assert (await ann.exchange(ask("/moved", "POST", body=b"form"))).status == 302
    assert [(await wire.exchange(ask())).body for wire in (ann, bob)] == [b"ann", b"bob"]
    ann.writer.close()
    bob.reset()
    await until(lambda: not any(getattr(wire, "user", None) for wire in site.backend.wires))
    assert await strangers(site) == {401}


async def test_an_authenticated_client_keeps_its_backend_whatever_the_router_says(rig):
    paris = await rig.site("paris", await rig.backend(ntlm_backend), await rig.backend(ntlm_backend))
    site = await rig.site("warsaw", await rig.backend(ntlm_backend), await rig.backend(ntlm_backend), replicas=2)
    site.plan({"warsaw": 0.5, "paris": 0.5}, paris)
    wires = {f"user{number}": await site.connect() for number in range(8)}
    for user, wire in wires.items():
        assert await authenticate(wire, user) == user.encode()
    assert [len(backend.seen) for backend in rig.backends] == [4] * 4
    for plan in ({"warsaw": 1.0},), ({"paris": 1.0}, paris):
        site.plan(*plan)
        assert [(await wire.exchange(ask())).body.decode() for wire in wires.values()] == list(wires)
    assert await strangers(site) == {401}


async def test_authentication_works_with_a_large_body_that_is_challenged_early(front):
    wire = await (await front(ntlm_backend)).connect()
    sent = ask(method="POST", headers="Authorization: NTLM hello\r\n", body=b"x" * 400_000)
    assert (await wire.exchange(sent))["connection"] is None
    assert (await wire.exchange(ask(method="POST", headers="Authorization: NTLM ann\r\n", body=b"x"))).body == b"ann"


async def test_a_client_authenticates_again_when_its_backend_has_closed_or_left(front, rig):
    site = await front(ntlm_backend)
    wire = await site.connect()
    assert await authenticate(wire, "ann") == b"ann"
    await site.backend.stop()
    await site.backend.start()
    assert (await wire.exchange(ask())).status == 401
    assert await authenticate(wire, "ann") == b"ann"
    site.server.change(backend={"urls": [(await rig.backend(ntlm_backend)).url]})
    assert (await wire.exchange(ask())).status == 401
    await until(lambda: not site.backend.wires)


@pytest.mark.parametrize(("trusted", "headers"), [(["127.0.0.1"], ""), ([], "X-Forwarded-For: 192.0.2.1\r\n")])
async def test_a_proxy_in_front_can_authenticate_but_its_next_request_may_be_anybodys(front, trusted, headers):
    site = await front(ntlm_backend, trusted_proxies=trusted)
    proxy = await site.connect()
    assert await authenticate(proxy, "ann", headers=headers) == b"ann"
    assert (await proxy.exchange(ask(headers=headers))).status == 401
    await proxy.exchange(ask(headers=f"Authorization: NTLM hello\r\n{headers}"))
    assert (await proxy.exchange(ask(headers=headers))).status == 401
    assert (await proxy.exchange(ask(headers=f"Authorization: NTLM bob\r\n{headers}"))).body == b"bob"
    await until(lambda: not any(getattr(wire, "user", None) for wire in site.backend.wires))


async def test_a_route_that_is_local_does_not_follow_an_authenticated_connection_to_a_peer(rig):
    paris, local = await rig.site("paris", await rig.backend(ntlm_backend)), await rig.backend()
    site = await rig.site("warsaw", local, routes=[{"prefix": "/here", "local": True}])
    site.plan({"paris": 1.0}, paris)
    wire = await site.connect()
    assert await authenticate(wire, "ann") == b"ann"
    assert [(await wire.exchange(ask(path))).body for path in ("/here", "/")] == [b"ok", b"ann"]


async def test_http2_is_told_to_use_http1_unless_one_step_is_enough(front, http2):
    site = await front(ntlm_backend)
    wire = await http2.connect(site)
    for credentials in ("NTLM hello", "Negotiate hello"):
        stream = await wire.exchange(head(headers=[("authorization", credentials)]))
        assert (stream.headers, stream.reset_code) == (None, ErrorCodes.HTTP_1_1_REQUIRED)
    assert (await wire.exchange(head(headers=[("authorization", "Negotiate ticket-ann")]))).body == b"ticket-ann"
    assert (await wire.exchange(head())).status == 401
    assert await strangers(site) == {401}


async def test_authentication_uses_http1_even_to_an_http2_backend(front):
    wire = await (await front(ntlm_backend, backend={"protocol": "http2"})).connect()
    assert await authenticate(wire, "ann") == b"ann"


async def test_other_schemes_share_connections(front):
    site = await front()
    for scheme in ("Basic", "Bearer", "NTLMish"):
        await site.exchange(ask(headers=f"Authorization: {scheme} eA==\r\n"))
    assert site.backend.accepted == 1


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
async def test_curl_authenticates_with_ntlm(front):
    challenge = base64.b64encode(b"NTLMSSP\0" + struct.pack("<I8xI8s", 2, 0x201, b"12345678")).decode()

    async def handler(request, wire):
        await wire.finish(request)
        if token := request["authorization"]:
            wire.steps = [*getattr(wire, "steps", []), base64.b64decode(token[5:])[8]]
        done = getattr(wire, "steps", []) == [1, 3]
        wire.send(reply(request.body) if done else reply(b"", 401, f"WWW-Authenticate: NTLM {challenge}\r\n"))

    site = await front(handler)
    command = ["curl", "-sSf", "--noproxy", "*", "--ntlm", "-u", "ann:secret", "-d", "form", site.url]
    curl = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    assert (await curl.communicate())[0] == b"form"
    assert await strangers(site) == {401}
