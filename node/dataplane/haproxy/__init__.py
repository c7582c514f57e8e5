"""The data plane in which HAProxy carries the traffic and the daemon only measures and steers it.

`nearload haproxy-config` prints HAProxy's configuration once (`render.py`). The daemon then polls HAProxy's runtime API
for statistics, and writes its routing decisions into that configuration's maps, ACLs and servers (`plane.py`).
`layout.py` draws the configuration, and is the place to start reading.
"""

from node.dataplane.haproxy.plane import HAProxyPlane
from node.dataplane.haproxy.support import check_supported

__all__ = ["HAProxyPlane", "check_supported"]
