"""Small clusters on virtual time."""

import numpy as np

from nearload.lab.simulator.host import Host
from nearload.lab.simulator.world import World


def cluster(*hosts, rtt=20.0, seed=1, start=True):
    """Each host can serve 80 requests a second unless it says otherwise."""
    hosts = [Host(host) if isinstance(host, str) else host for host in hosts]
    matrix = np.array(rtt, dtype=float) * (1 - np.eye(len(hosts)))
    world = World(hosts, matrix, seed)
    for host in hosts if start else ():
        world.start(host.name)
    return world


def row(world, name):
    return world.hosts[name].daemon.default.view.row.shares


def state(world, observer, name):
    member = world.hosts[observer].daemon.gossip.members.table.get(name)
    return member and member.state


def running(world):
    return [name for name, host in world.hosts.items() if host.site]


def joined(world, names=None):
    names = names or running(world)
    return all(
        state(world, one, other) == "alive"
        and world.hosts[one].daemon.default.view.peers[other].round_trip_ms is not None
        for one in names
        for other in names
        if one != other
    )


def true_load(world, name):
    return sum(
        host.rate * host.daemon.config.replicas * row(world, host.name).get(name, 0)
        for host in world.hosts.values()
        if host.site
    )


def cut(world, group, others):
    world.faults.cuts |= {pair for one in group for other in others for pair in ((one, other), (other, one))}


def holds(world, condition, duration_ms):
    return not world.run_until(lambda: not condition(), duration_ms, step_ms=50)


def reconfigure(world, name, **settings):
    host = world.hosts[name]
    host.settings |= settings
    host.daemon.reconfigure(host.config(world.seeds), world.clock(host))
