"""Simulated clusters for the gossip tests, and a way to hand one of their sites a message."""

from node.peer import codec
from tests.worlds import cluster, joined


def settled(*hosts, **options):
    """Return a cluster whose sites all hold each other alive and have measured their round trips."""
    world = cluster(*hosts, **options)
    assert world.run_until(lambda: joined(world), 5000)
    return world


def deliver(world, sender, receiver, message):
    """Give `receiver` a message from `sender` at once, without the simulated network. Replies are dropped."""
    host = world.hosts[receiver]
    boot = world.hosts[sender].daemon.gossip.identity.record.boot
    body = codec.encode(codec.Envelope("nearload", sender, boot, receiver, (message,)))
    host.daemon.receive(body, world.clock(host))
