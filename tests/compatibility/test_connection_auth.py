"""Connection-based authentication, such as NTLM, between today's daemon and each earlier release."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from node.config.fields import HostPort
from tests.node.dataplane.builtin.rig import Rig, ask
from tests.node.dataplane.builtin.test_connection_auth import authenticate, ntlm_backend

pytestmark = pytest.mark.system


@asynccontextmanager
async def old_and_new(release, folder):
    """Two daemons, each with a backend that authenticates connections."""
    rig = Rig(folder)
    at_old, at_new = await rig.backend(ntlm_backend), await rig.backend(ntlm_backend)
    try:
        with Cluster([SiteSpec("old", urls=[at_old.url], start=False), SiteSpec("new", urls=[at_new.url])]) as cluster:
            cluster["old"].start(env=release.env)
            cluster.wait_joined()
            yield rig, cluster, at_old, at_new
    finally:
        await rig.close()


@pytest.mark.parametrize(("version", "reaching_it"), [("0.1", [None]), ("0.2", ["NTLM hello", "NTLM ann", None, None])])
async def test_credentials_are_relayed_only_to_a_release_that_keeps_connections_apart(
    released, tmp_path, version, reaching_it
):
    """0.1 shares its backend connections among all clients, so none of those may ever be authenticated."""
    async with old_and_new(released(version), tmp_path) as (rig, cluster, at_old, at_new):
        entry = await rig.site("entry", at_new)
        address = SimpleNamespace(relay_listen=HostPort.parse(cluster["old"].config["relay_listen"]))
        entry.plan({"old": 1.0}, SimpleNamespace(name="old", config=address))
        ann = await entry.connect()
        assert await authenticate(ann, "ann") == (await ann.exchange(ask())).body == b"ann"
        assert (await entry.exchange(ask())).status == 401
        assert [seen["authorization"] for seen in at_old.seen] == reaching_it
        assert entry.warnings() == []


@pytest.mark.parametrize(("version", "afterwards"), [("0.1", 401), ("0.2", 200)])
async def test_a_client_of_the_release_authenticates_at_todays_site_at_its_first_try(
    released, tmp_path, version, afterwards
):
    """0.1 may send anybody's request on the same relay connection next, so today's site forgets the user at once."""
    async with old_and_new(released(version), tmp_path) as (rig, cluster, at_old, _):
        await at_old.stop()
        bob = await rig.connect(HostPort.parse(cluster["old"].config["listen"]))

        def has_spare_connection():
            metrics = fetch(f"{cluster['new'].admin_url}/metrics").body.decode().splitlines()
            [line] = [line for line in metrics if line.startswith('nearload_connections{listener="relay"}')]
            return float(line.split()[1]) >= 2

        # 0.1 relays on the connection that became idle last. It dials one spare, and from then on keeps to one of them.
        async with asyncio.timeout(60):
            while (await bob.exchange(ask())).status != 401 or not has_spare_connection():
                await asyncio.sleep(0.1)
        assert (await bob.exchange(ask())).status == 401

        assert await authenticate(bob, "bob") == b"bob"
        assert (await bob.exchange(ask())).status == afterwards
        bob.writer.close()
