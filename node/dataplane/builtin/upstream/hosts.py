"""How many machines stand behind a name."""

from node.config.http import MAX_BACKENDS
from node.dataplane.builtin.upstream.dialer import Name


def hosts_of(name: Name) -> list[list[str]]:
    """The addresses of each, the one that identifies it first. A name that has not resolved is one without any.

    DNS does not say which IPv4 and IPv6 addresses are one machine's. So the family with more addresses counts, and
    the other is dialled only while none of those can be reached.
    """
    if not name.ips:
        return [[]]
    first = sorted(ip for ip in name.ips if (":" in ip) == (":" in name.ips[0]))
    counted, others = sorted((first, sorted(set(name.ips) - set(first))), key=len, reverse=True)
    if not others or not name.reachable.isdisjoint(counted):
        return [[ip] for ip in counted[:MAX_BACKENDS]]
    return [[ip, others[index % len(others)]] for index, ip in enumerate(counted[:MAX_BACKENDS])]
