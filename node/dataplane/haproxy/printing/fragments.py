"""Fragments of HAProxy configuration that several sections share, and the quoting of values in it.

Names and paths come from the operator's config, so each one is printed through `word` or another quoting function.
"""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.services import DEFAULT
from node.dataplane.contract import RETRY_AFTER_S
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.samples import LOG_FORMAT
from node.peer import relay_headers

Lines = Iterator[str]

STAY_LOCAL_PORT = 1
STAY_LOCAL = f"http-request set-dst-port int({STAY_LOCAL_PORT})"
"""Marks a request that must not be relayed. The port reaches the `detour` frontend in a PROXY protocol header."""
PREFIX = relay_headers.PREFIX.decode().lower()
LOG = (f"log ring@{layout.RING} local0", f'log-format "{LOG_FORMAT}"')
ENABLE_LOG = "http-request set-log-level info"
# In `txn.route`, bit 0 is set for a `local` route and bit 1 for a `waits` route.
PINNED = "{ var(txn.route) -m int 1 3 }"
WAITS = "{ var(txn.route) -m int 2 3 }"
UPGRADE = "{ req.hdr(upgrade) -m found }"
_PLAIN_WORD = re.compile(rb"[A-Za-z0-9_./:@+=-]+")


def word(text: str | bytes | Path) -> str:
    """Quotes any text as one word of the configuration."""
    data = os.fsencode(text)
    if _PLAIN_WORD.fullmatch(data):
        return data.decode()
    escaped = (chr(byte) if 32 <= byte < 127 and byte not in b'"\\$' else f"\\x{byte:02x}" for byte in data)
    return f'"{"".join(escaped)}"'


def sample_argument(text: str) -> str:
    """Quotes one argument of a sample fetch or a converter. The whole expression must then go through `word`."""
    return '"' + re.sub(r'([\\"])', r"\\\1", text) + '"'


def name_in_format(name: str) -> str:
    """A site's or a cluster's name as a header value in a log-format string, where a percent sign must be doubled."""
    return relay_headers.encode_name(name).decode().replace("%", "%%")


def duration(seconds: float) -> str:
    return f"{math.ceil(seconds * 1000)}ms"


def header_name(name: bytes) -> str:
    return name.decode().lower()


def found(variable: str) -> str:
    """The condition that a variable is set."""
    return f"{{ var({variable}) -m found }}"


def when(*conditions: str) -> str:
    """The `if` clause that ends a rule. Empty conditions are left out, and without any there is no clause."""
    return f" if {text}" if (text := " ".join(filter(None, conditions))) else ""


class InstanceConfig:
    """A site's config as one HAProxy instance sees it, with the fragments that depend on it."""

    def __init__(self, config: Config, instance: InstanceSettings, ca_file: str) -> None:
        self.config = config
        self.socket = instance.socket
        self.ca_file = ca_file
        self.listen = instance.listen or config.listen
        self.relay_listen = instance.relay_listen or config.relay_listen
        self.services = config.by_service()
        self.name = name_in_format(config.name)
        self.add_base = ",add(txn.base)" if config.services else ""
        """A converter that offsets a numeric key by the `layout.base` of the request's service."""
        self.has_affinity = any(each.affinity for each in self.services.values())

    def inner_socket(self, suffix: str) -> str:
        """The address of a Unix socket by which HAProxy reaches itself."""
        return word(f"unix@{self.socket}{suffix}")

    def inner_bind(self, suffix: str) -> str:
        user = self.config.dataplane.user
        return f"bind {self.inner_socket(suffix)} mode 600" + (f" user {user}" if user else "")

    def only(self, service: str) -> str:
        """The condition that a request is for this service. It is empty if the site has no other."""
        return f"{{ var(txn.service) -m str -- {service} }}" if self.config.services else ""

    def set_base(self) -> Lines:
        """Computes `layout.base` of the request's service into `txn.base`."""
        if self.config.services:
            yield "http-request set-var(txn.base) int(0)"
            number = f"var(txn.service),crc32,mod({layout.BASES}),mul({layout.BASE_STEP})"
            yield f"http-request set-var(txn.base) {number} unless {self.only(DEFAULT)}"

    def count_local(self) -> Lines:
        """Sets `txn.here` to the requests in flight in the `local` section of the request's service."""
        for service in self.services:
            in_flight = f"be_conn({layout.section(layout.LOCAL, service)})"
            yield f"http-request set-var(txn.here) {in_flight}{when(self.only(service))}"

    def sampled(self, acl: layout.Acl) -> str:
        """Declares the ACL `sampled`, which matches the share of the requests that the daemon has asked for."""
        return f"acl sampled rand({layout.SHARE_SCALE}){self.add_base} -m int -u {acl}"

    def time_sampled(self, condition: str = "sampled") -> Lines:
        """Notes when a sampled request began, and has it logged."""
        yield "# A sample of the requests is timed for the daemon."
        yield f"http-request set-var(txn.began) date(0,us) if {condition}"
        yield f"{ENABLE_LOG} if {found('txn.began')}"

    def use_backend(self) -> Lines:
        """Sends the request to its service's section for the role in `txn.role`."""
        if self.config.services:
            yield f"use_backend %[var(txn.role)].%[var(txn.service)] unless {self.only(DEFAULT)}"
        yield f"use_backend %[var(txn.role)] if {found('txn.role')}"
        yield f"default_backend {layout.LOCAL}"

    def error(self, status: int, kind: str, details: str) -> str:
        """The arguments of a rule that returns an error, with a `Proxy-Status` header (RFC 9209)."""
        text = f'status {status} content-type text/plain string "{status}: {details}\\n" hdr cache-control no-store'
        text += f""" hdr proxy-status '"{self.name}"; error={kind}; details="{details}"'"""
        return text + (f" hdr retry-after {RETRY_AFTER_S}" if status == 503 else "")

    def refusal(self, status: int, kind: str, details: str, cause: str = "no_backend") -> str:
        """An `error` for a request that reached no backend, so that the site which relayed it may try elsewhere."""
        return f"{self.error(status, kind, details)} hdr {header_name(relay_headers.REFUSED)} {cause}"
