"""Where a listener's streams come in, and each is given to its service."""

from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.heads import RequestHead
from node.dataplane.builtin.http.streams import Downstream
from node.dataplane.builtin.proxy import relaying, rewrite
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.services import ServiceProxies
from node.dataplane.builtin.proxy.transaction import Transaction


class Dispatcher:
    """A `Handler`."""

    def __init__(self, services: ServiceProxies, for_peers: bool) -> None:
        self._services = services
        self._for_peers = for_peers

    def open(self, stream: Downstream, head: RequestHead, now: float) -> Transaction:
        directory, request = self._services.directory, Request(head, now)
        service = directory.for_peer(head) if self._for_peers else directory.for_user(head)
        request.has_no_service = service is None
        return Transaction(service or self._services.default, stream, request, self._for_peers, now)

    def refuse(self, stream: Downstream, fault: Fault, is_grpc: bool, now: float) -> None:
        site, stats = self._services.site, self._services.default.stats
        stats.errors[fault.error] += 1
        (stats.from_peers if self._for_peers else stats.from_users)[fault.status // 100] += 1
        if site.access_log:
            site.access_log.add(
                {"client": stream.client.address.decode(), "status": fault.status, "error": fault.error}
            )
        response, body = rewrite.error_response(fault, site.encoded_name, is_grpc)
        headers = relaying.write_fault(fault, reached_backend=False) if self._for_peers else b""
        stream.send_response(response, headers, body, b"", now)
