"""Relays between built-in forwarders whose certificates come from intermediates of one root."""

import pytest
import uvloop

from tests.node.dataplane.builtin.rig import Rig, ask
from tests.node.tls.issuers import Company

COMPANY = Company()


@pytest.mark.parametrize(("of_the_sibling", "runs_at"), [(None, "b"), ("a", "a"), ("b", "a")])
def test_not_even_the_first_request_goes_to_or_comes_from_a_sibling(tmp_path, of_the_sibling, runs_at):
    async def run():
        rig, sites, backends = Rig(tmp_path), {}, {}
        try:
            for name in "ab":
                issuer = COMPANY.sibling if name == of_the_sibling else COMPANY.ours
                files = issuer.site(name, tmp_path / name, {issuer, COMPANY.ours, COMPANY.root})
                rig.certificate = lambda _, files=files: files
                backends[name] = await rig.backend()
                sites[name] = await rig.site(name, backends[name], tls=True)
            sites["a"].plan({"b": 1.0}, sites["b"])
            status = (await sites["a"].exchange(ask())).status
            return status, [name for name, backend in backends.items() if backend.seen]
        finally:
            await rig.close()

    assert uvloop.run(run()) == (200, [runs_at])
