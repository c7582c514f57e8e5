"""The built-in data plane.

A request passes through `client` (bytes to a head), `request` (where it runs, and how it ends), `attempt` (one try at
one site) and `pool` (the connection that carries it). Nothing on that path makes a task, a future or a timer while a
kept-alive connection is at hand: one periodic sweep enforces the timeouts.
"""

from node.dataplane.builtin.service import Forwarder

__all__ = ["Forwarder"]
