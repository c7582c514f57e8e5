"""Speaks the peer protocol by hand to a real daemon, with a member's certificate."""

import http.client
from contextlib import closing

from gossip.messages import Delta
from node.peer import codec


def say(site, credentials, sender, *messages):
    """Sends messages to the daemon of `site`, and returns those of its response."""
    body = codec.encode(codec.Envelope(site.config.get("cluster", "nearload"), sender, 1, site.name, messages))
    with closing(
        http.client.HTTPSConnection(site.config["peer_listen"], timeout=60, context=credentials.seed_context)
    ) as link:
        link.request("POST", codec.PATH, body)
        response = link.getresponse()
        assert response.status in (200, 204), response.read()
        return codec.decode(response.read()).messages if response.status == 200 else ()


def record_held_by(site, credentials, sender, name):
    """The gossip record that `site` holds of the member `name`."""
    (delta,) = say(site, credentials, sender, Delta((), wanted=(name,)))
    return delta.records[0]
