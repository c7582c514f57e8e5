"""Finding a request's key, and the key that an answer gives its client. Keys are kept only as salted digests."""

import hashlib
import os
import re
from urllib.parse import unquote_to_bytes

from coordinator.routing.affinity import AffinityEntry, AffinityTable
from node.config import http
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead
from node.dataplane.builtin.upstream.backends import Backend

DIGEST_BYTES = 15  # as an integer it takes least room, and no two keys will ever share one


class AffinityKeys:
    def __init__(self, settings: http.Affinity) -> None:
        self.settings = settings
        self.by_source = settings.kind == "source"
        self.places: AffinityTable[Backend] = AffinityTable(settings.max_keys, settings.idle_s * 1000)
        self._salt = os.urandom(hashlib.blake2b.SALT_SIZE)
        self._kind, self._header = settings.kind, settings.name.lower().encode()
        name = re.escape(settings.name.encode())
        field = rb"^(?i:%b):([^\r]*)" % name
        patterns = {
            "header": (field, field),
            "cookie": (
                rb"^(?i:cookie):(?:[^\r]*?;)?[ \t]*%b=([^;\r]*)" % name,
                rb"^(?i:set-cookie):[ \t]*%b=([^;\r]*)" % name,
            ),
            "query": (rb"^[^?]*\?(?:[^&]*&)*?%b=([^&]*)" % name, None),
        }
        asked, given = patterns.get(self._kind, (None, None))
        self._in_request = re.compile(asked, re.MULTILINE) if asked else None
        self._in_response = re.compile(given, re.MULTILINE) if given else None

    def reconfigured(self, settings: http.Affinity) -> "AffinityKeys":
        """The places stay unless the keys are of another kind."""
        if settings.key != self.settings.key:
            return AffinityKeys(settings)
        self.settings = settings
        self.places.max_keys, self.places.idle_ms = settings.max_keys, settings.idle_s * 1000
        return self

    def place_for(self, head: RequestHead, source: bytes | None, now: float) -> AffinityEntry[Backend] | None:
        """None for a request without the key."""
        if self._in_request is None:
            return self._place(source, now)
        if self._kind == "query":
            found = self._in_request.match(head.target)
            return self._place(unquote_to_bytes(found[1]) if found else None, now)
        if found := self._in_request.search(head.lines):
            return self._place(found[1], now)
        if self._kind != "header":
            return None
        return self._place(head.host if self._header == b"host" else head.held.get(self._header), now)

    def learn(self, response: ResponseHead, site: str | None, backend: Backend | None, now: float) -> None:
        """A session starts with a request that has no key yet, and lives where that request ran."""
        found = self._in_response.search(response.lines) if self._in_response else None
        if found and (place := self._place(found[1], now)):
            place.site, place.backend = site or place.site, backend or place.backend

    def _place(self, key: bytes | None, now: float) -> AffinityEntry[Backend] | None:
        if not key or not (key := key.strip(b' \t"')):
            return None
        digest = hashlib.blake2b(key, digest_size=DIGEST_BYTES, salt=self._salt).digest()
        return self.places.of(int.from_bytes(digest), now * 1000)
