"""The first release shares its connections among all clients, so none of them may ever be logged in."""

import asyncio
from types import SimpleNamespace

from nearload.lab.rig.cluster import Cluster, SiteSpec
from node.config.fields import HostPort
from tests.node.dataplane.builtin.rig import Rig, ask
from tests.node.dataplane.builtin.test_logins import log_in, windows


async def test_a_login_is_never_relayed_to_it_and_one_that_it_relays_is_never_kept(first_release, tmp_path):
    rig = Rig(tmp_path)
    at_old, at_new = await rig.backend(windows), await rig.backend(windows)
    try:
        with Cluster([SiteSpec("old", urls=[at_old.url], start=False), SiteSpec("new", urls=[at_new.url])]) as cluster:
            old = cluster["old"]
            old.start(env=first_release.env)
            entry = await rig.site("entry", at_new)
            address = SimpleNamespace(relay_listen=HostPort.parse(old.config["relay_listen"]))
            entry.plan({"old": 1.0}, SimpleNamespace(name="old", config=address))
            ann = await entry.connect()
            assert await log_in(ann, "ann") == (await ann.exchange(ask())).body == b"ann"
            assert (await entry.exchange(ask())).status == 401
            assert ([seen["authorization"] for seen in at_old.seen], entry.warnings()) == ([None], [])

            await at_old.stop()
            cluster.wait_joined()
            bob = await rig.connect(HostPort.parse(old.config["listen"]))
            async with asyncio.timeout(30):
                while (await bob.exchange(ask())).status != 401:
                    await asyncio.sleep(0.1)
                # The first release may send the two steps on different connections, above all while it dials a spare.
                while (page := await log_in(bob, "bob")) == b"who?":
                    await asyncio.sleep(0.1)
            assert page == b"bob"
            assert (await bob.exchange(ask())).status == 401
            bob.writer.close()
    finally:
        await rig.close()
