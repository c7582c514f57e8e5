"""The data plane in which HAProxy carries the traffic and the daemon steers it."""

from node.dataplane.haproxy.plane import HAProxyPlane
from node.dataplane.haproxy.support import check_supported

__all__ = ["HAProxyPlane", "check_supported"]
