"""A request's line in the access log."""

from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.streams import Client
from node.dataplane.builtin.proxy.attempt import Attempt
from node.dataplane.builtin.proxy.request import Request


def log_entry(
    client: Client,
    request: Request,
    winner: Attempt | None,
    status: int,
    fault: Fault | None,
    took_s: float,
) -> dict[str, object]:
    head = request.head
    return {
        "client": client.address.decode(),
        "from": request.origin,
        "method": head.method.decode(),
        "host": None if head.host is None or head.host is client.dialled else head.host.decode(errors="replace"),
        "path": head.target.partition(b"?")[0].decode(errors="replace"),  # a query may hold secrets
        "status": status or None,
        "site": winner.site_name if winner else None,
        "backend": winner.backend.url if winner and winner.backend else None,
        "duration_ms": round(took_s * 1000, 3),
        "bytes_in": request.body_bytes,
        "bytes_out": winner.response_bytes if winner else 0,
        "cost": request.cost,
        "failed_tries": request.failed_tries,
        "error": fault.error if fault else None,
    }
