"""A minimal blocking HTTP client, for tests and for the commands that call the admin API.

Unlike `urllib.request`, it ignores proxy variables, follows no redirect, and does not raise on an error status.
"""

import http.client
import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

MAX_RESPONSE_BYTES = 64 << 20
TIMEOUT_S = 30.0  # for each socket operation; long, so that a busy machine does not cause a failure


@dataclass(frozen=True, slots=True)
class FetchedResponse:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


def fetch(
    url: str,
    method: str = "GET",
    body: bytes | None = None,
    headers: Mapping[str, str] | None = None,
    timeout: float = TIMEOUT_S,
) -> FetchedResponse:
    """Return the response, whatever its status. Every failure to get a complete response raises OSError."""
    parts = urlsplit(url)
    connection_class = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    try:
        with closing(connection_class(parts.netloc, timeout=timeout)) as connection:
            connection.request(method, target, body, dict(headers or {}))
            response = connection.getresponse()
            content = response.read(MAX_RESPONSE_BYTES + 1)
            if len(content) > MAX_RESPONSE_BYTES:
                raise ConnectionError(f"the response is larger than {MAX_RESPONSE_BYTES:,} bytes")
            if response.length:  # the bytes of Content-Length that never arrived
                raise ConnectionError("the response was cut short")
            return FetchedResponse(response.status, response.headers, content)
    except http.client.HTTPException as error:
        raise ConnectionError(f"no HTTP response ({type(error).__name__})") from error
