"""Session affinity: finds the key of a request, and looks up where requests with that key last ran.

The `[affinity]` settings say what the key is: a header, a cookie, a query parameter or the client's address. Its
*affinity entry* remembers a site and a backend, and `placement.py` decides whether to follow it. Keys may be session
secrets, so only their salted digests are stored.
"""

import hashlib
import os
import re
from urllib.parse import unquote_to_bytes

from coordinator.routing.affinity import AffinityEntry, AffinityTable
from node.config import http
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead
from node.dataplane.builtin.upstream.backends import Backend

DIGEST_BYTES = 15  # 120 bits fill four 30-bit digits of a Python int, and make collisions negligible


class AffinityKeys:
    """The affinity table of one service, and the patterns that find keys in its requests and responses."""

    def __init__(self, settings: http.Affinity) -> None:
        self.settings = settings
        self.by_source = settings.kind == "source"
        self.table: AffinityTable[Backend] = AffinityTable(settings.max_keys, settings.idle_s * 1000)
        self._salt = os.urandom(hashlib.blake2b.SALT_SIZE)
        self._kind = settings.kind
        self._header = settings.name.lower().encode()
        name = re.escape(settings.name.encode())
        header = rb"^(?i:%b):([^\r]*)" % name
        # For each kind of key, its pattern in a request and its pattern in a response.
        patterns = {
            "header": (header, header),
            "cookie": (
                rb"^(?i:cookie):(?:[^\r]*?;)?[ \t]*%b=([^;\r]*)" % name,
                rb"^(?i:set-cookie):[ \t]*%b=([^;\r]*)" % name,
            ),
            "query": (rb"^[^?]*\?(?:[^&]*&)*?%b=([^&]*)" % name, None),
        }
        in_request, in_response = patterns.get(self._kind, (None, None))
        self._in_request = re.compile(in_request, re.MULTILINE) if in_request else None
        self._in_response = re.compile(in_response, re.MULTILINE) if in_response else None

    def reconfigured(self, settings: http.Affinity) -> "AffinityKeys":
        """Return this object with the new settings or, if `key` has changed, a new one with an empty table."""
        if settings.key != self.settings.key:
            return AffinityKeys(settings)
        self.settings = settings
        self.table.max_keys = settings.max_keys
        self.table.idle_ms = settings.idle_s * 1000
        return self

    def entry_for(self, head: RequestHead, source: bytes | None, now: float) -> AffinityEntry[Backend] | None:
        """Return the entry for the request's key, which is empty if the key is new, or None if it has no key."""
        if self._in_request is None:
            return self._entry(source, now)
        if self._kind == "query":
            found = self._in_request.match(head.target)
            return self._entry(unquote_to_bytes(found[1]) if found else None, now)
        if found := self._in_request.search(head.lines):
            return self._entry(found[1], now)
        if self._kind != "header":
            return None
        # The parser takes Host, and the headers that a proxy rewrites, out of `head.lines`.
        return self._entry(head.host if self._header == b"host" else head.held.get(self._header), now)

    def learn(self, response: ResponseHead, site: str | None, backend: Backend | None, now: float) -> None:
        """If the response hands out a key, as `Set-Cookie` does, point that key at the site and backend that sent it.

        A session's first request has no key yet, but its later requests must return to where the first one ran.
        """
        found = self._in_response.search(response.lines) if self._in_response else None
        if found and (entry := self._entry(found[1], now)):
            entry.site = site or entry.site
            entry.backend = backend or entry.backend

    def _entry(self, key: bytes | None, now: float) -> AffinityEntry[Backend] | None:
        if not key or not (key := key.strip(b' \t"')):
            return None
        digest = hashlib.blake2b(key, digest_size=DIGEST_BYTES, salt=self._salt).digest()
        return self.table.of(int.from_bytes(digest), now * 1000)
