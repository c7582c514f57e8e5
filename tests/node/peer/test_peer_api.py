"""Two peer APIs on real sockets: what gets through, and what each end's warnings say when nothing does."""

import asyncio
import random
from contextlib import AsyncExitStack

import pytest
import uvloop

from gossip.messages import Delta, Ping
from nearload.lab.rig.ports import Ports
from node.config import Config
from node.config.fields import HostPort
from node.control.site import ControlPlane, Packet
from node.peer import codec
from node.peer_api import PeerApi
from node.process.clock import now_ms
from node.process.logs import RecentWarnings
from node.process.sockets import serve
from node.tls.credentials import Credentials
from tests.node.tls.issuers import Company, Holder

COMPANY, STRANGER = Company(), Holder("stranger")
ROOT, OURS, SIBLING = COMPANY.root, COMPANY.ours, COMPANY.sibling


@pytest.fixture(autouse=True)
def no_time_limits(monkeypatch):
    monkeypatch.setattr("node.peer_api.TIMEOUT_S", 100)
    monkeypatch.setattr("node.process.logs.WARNING_SHOWN_MS", 1_000_000)


class End:
    """One site's peer API and control plane. `received` counts the bodies that reached the control plane."""

    def __init__(self, name, files=None):
        self.name = name
        self.received = 0
        self.recent_warnings = RecentWarnings()
        self.credentials = Credentials(files, name) if files else None
        config = Config.model_validate({"name": name, "insecure": True, "backend": {"urls": ["http://127.0.0.1:1"]}})
        self.site = ControlPlane(config, random.Random(1), now_ms())
        self.api = PeerApi(self.site, self.credentials, self.recent_warnings, self._count)

    def _count(self):
        self.received += 1

    @property
    def warnings(self):
        return "\n".join([*self.recent_warnings.current(), *(self.credentials.warnings() if self.credentials else ())])

    async def send(self, name, address, message):
        """Send one message, and wait until its delivery has succeeded or failed."""
        body = codec.encode(codec.Envelope("nearload", self.name, 1, name, (message,)))
        self.api.send([Packet(name, address, body)])
        await asyncio.wait(self.api._deliveries.running)

    async def call(self, other, name, message=None, times=4):
        """Serve `other`, send it a message (a ping by default) under the name `name`, and close both ends."""
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.api.close, 0)
            stack.push_async_callback(other.api.close, 0)
            tls = other.credentials and other.credentials.server_context
            runner = await serve(other.api.app, "", HostPort("127.0.0.1", 0), tls)
            stack.push_async_callback(runner.cleanup)
            for _ in range(times):
                await self.send(name, f"127.0.0.1:{runner.addresses[0][1]}", message or Ping(1, 0))


def call(tmp_path, caller, callee, name="b", loop=uvloop):
    """Has a call b. Each end is given as its issuer and the CAs that it trusts, or as None for no TLS."""

    async def run():
        a, b = (End(n, end and end[0].site(n, tmp_path / n, end[1])) for n, end in (("a", caller), ("b", callee)))
        await a.call(b, name)
        return a, b

    return loop.run(run())


MEMBER = OURS, [OURS, ROOT]
OF_THE_SIBLING = SIBLING, [SIBLING, OURS, ROOT]
NOT_ITSELF = "its issuer 'CN=sibling' is not itself in `ca`"
CASES = {
    "a sibling calls": (OF_THE_SIBLING, MEMBER, "is 'CN=sibling' in its `ca`?", NOT_ITSELF),
    "a sibling responds": (MEMBER, OF_THE_SIBLING, f"its certificate is refused: {NOT_ITSELF}", ""),
    "a new CA too early": ((STRANGER, [STRANGER, OURS]), MEMBER, "whose issuer is not in its `ca`", "issuer is not in"),
    "a new CA too late": (MEMBER, (STRANGER, [STRANGER, OURS]), "its issuer is not in this site's `ca`", ""),
    "no TLS there": (MEMBER, None, "it does not speak TLS", ""),
    "no TLS here": (None, MEMBER, "as a site with a [tls] table does", ""),
}


@pytest.mark.parametrize("loop", [uvloop, asyncio])
@pytest.mark.parametrize("name", ["b", None])
@pytest.mark.parametrize("case", CASES)
def test_nothing_passes_and_the_warnings_name_the_cause(tmp_path, case, name, loop):
    caller, callee, at_caller, at_callee = CASES[case]
    a, b = call(tmp_path, caller, callee, name, loop)
    assert a.received == b.received == 0
    assert at_caller in a.warnings
    assert at_callee in b.warnings


def test_another_site_at_the_address_is_named_as_the_cause(tmp_path):
    a, b = call(tmp_path, MEMBER, MEMBER, "c")
    assert b.received == 0
    assert "another site responds at that address" in a.warnings


@pytest.mark.parametrize("trusted", [[OURS], [OURS, ROOT]])
def test_members_of_an_intermediate_talk_without_a_warning(tmp_path, trusted):
    a, b = call(tmp_path, (OURS, trusted), (OURS, trusted))
    assert (a.received, b.received, a.warnings, b.warnings) == (4, 4, "", "")


@pytest.mark.parametrize("joiner_calls", [True, False])
async def test_the_warning_about_a_silent_seed_goes_once_the_site_has_a_living_peer(joiner_calls):
    joiner, peer = End("a"), End("b")
    joiner.recent_warnings.add("another warning")
    with Ports() as ports:
        await joiner.send(None, ports.address(), Ping(1, 0))
    assert "still trying to join" in joiner.warnings
    if joiner_calls:
        await joiner.call(peer, None, Delta((), wanted=("b",)), times=1)
    else:
        await peer.call(joiner, None, Delta((peer.site.gossip.identity.aged(now_ms()),)), times=1)
    assert joiner.site.gossip.members.living == ["b"]
    assert joiner.warnings == "another warning"
