"""Speaking the peer protocol by hand to a real daemon, with a member's certificate."""

import http.client
from contextlib import closing

from gossip.messages import Delta
from node.peer import codec


def say(site, credentials, sender, *messages):
    """Returns the messages of its answer."""
    body = codec.encode(codec.Envelope(site.config.get("cluster", "nearload"), sender, 1, site.name, messages))
    with closing(
        http.client.HTTPSConnection(site.config["peer_listen"], timeout=20, context=credentials.seed_context)
    ) as link:
        link.request("POST", codec.PATH, body)
        answer = link.getresponse()
        assert answer.status in (200, 204), answer.read()
        return codec.decode(answer.read()).messages if answer.status == 200 else ()


def record_held_by(site, credentials, sender, name):
    (delta,) = say(site, credentials, sender, Delta((), wanted=(name,)))
    return delta.records[0]
