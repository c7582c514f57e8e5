"""What several sections say alike."""

from collections.abc import Iterator

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.services import DEFAULT
from node.dataplane.contract import RETRY_AFTER_S
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.samples import LOG_FORMAT
from node.dataplane.haproxy.syntax import name_in_format, word
from node.peer import relay_headers

Lines = Iterator[str]
STAY_LOCAL_PORT = 1
STAY_LOCAL = f"http-request set-dst-port int({STAY_LOCAL_PORT})"
PREFIX, REFUSED = relay_headers.PREFIX.decode().lower(), relay_headers.REFUSED.decode().lower()
LOG = (f"log ring@{layout.RING} local0", f'log-format "{LOG_FORMAT}"')
ENABLE_LOG = "http-request set-log-level info"
PINNED, WAITS = "{ var(txn.route) -m int 1 3 }", "{ var(txn.route) -m int 2 3 }"
UPGRADE = "{ req.hdr(upgrade) -m found }"


def header_name(name: bytes) -> str:
    return name.decode().lower()


def found(variable: str) -> str:
    return f"{{ var({variable}) -m found }}"


def when(*conditions: str) -> str:
    """The end of a rule. Empty conditions always hold."""
    return f" if {text}" if (text := " ".join(filter(None, conditions))) else ""


class InstanceConfig:
    """One instance's view of the config."""

    def __init__(self, config: Config, instance: InstanceSettings, ca_file: str) -> None:
        self.config, self.socket, self.ca_file = config, instance.socket, ca_file
        self.listen = instance.listen or config.listen
        self.relay_listen = instance.relay_listen or config.relay_listen
        self.services = config.by_service()
        self.name = name_in_format(config.name)
        self.add_base = ",add(txn.base)" if config.services else ""
        """Converts a number to that of the request's service."""
        self.has_affinity = any(each.affinity for each in self.services.values())

    def inner_socket(self, suffix: str) -> str:
        return word(f"unix@{self.socket}{suffix}")

    def inner_bind(self, suffix: str) -> str:
        user = self.config.dataplane.user
        return f"bind {self.inner_socket(suffix)} mode 600" + (f" user {user}" if user else "")

    def only(self, service: str) -> str:
        """The condition for a rule of one service."""
        return f"{{ var(txn.service) -m str -- {service} }}" if self.config.services else ""

    def set_base(self) -> Lines:
        if self.config.services:
            yield "http-request set-var(txn.base) int(0)"
            number = f"var(txn.service),crc32,mod({layout.BASES}),mul({layout.BASE_STEP})"
            yield f"http-request set-var(txn.base) {number} unless {self.only(DEFAULT)}"

    def count_local(self) -> Lines:
        for service in self.services:
            in_flight = f"be_conn({layout.section(layout.LOCAL, service)})"
            yield f"http-request set-var(txn.here) {in_flight}{when(self.only(service))}"

    def sampled(self, acl: layout.Acl) -> str:
        return f"acl sampled rand({layout.SHARE_SCALE}){self.add_base} -m int -u {acl}"

    def time_sampled(self, condition: str = "sampled") -> Lines:
        yield "# A sample of the requests is timed for the daemon."
        yield f"http-request set-var(txn.began) date(0,us) if {condition}"
        yield f"{ENABLE_LOG} if {found('txn.began')}"

    def use_backend(self) -> Lines:
        if self.config.services:
            yield f"use_backend %[var(txn.role)].%[var(txn.service)] unless {self.only(DEFAULT)}"
        yield f"use_backend %[var(txn.role)] if {found('txn.role')}"
        yield f"default_backend {layout.LOCAL}"

    def error(self, status: int, kind: str, details: str) -> str:
        text = f'status {status} content-type text/plain string "{status}: {details}\\n" hdr cache-control no-store'
        text += f""" hdr proxy-status '"{self.name}"; error={kind}; details="{details}"'"""
        return text + (f" hdr retry-after {RETRY_AFTER_S}" if status == 503 else "")

    def refusal(self, status: int, kind: str, details: str, cause: str = "no_backend") -> str:
        """An error for a request that reached no backend."""
        return f"{self.error(status, kind, details)} hdr {REFUSED} {cause}"
