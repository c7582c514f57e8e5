"""The relay protocol: the HTTP headers that a site adds when it sends a request to run at a peer, and in response.

Both data planes use these. Every header that starts with `Nearload-` is removed from what users and backends send, and
neither ever sees one. The names and values are a wire format, and do not change.
"""

from urllib.parse import quote

from node.config.services import DEFAULT

PREFIX = b"Nearload-"
VERSION = b"1"  # the value of RELAY for the default service
SERVICE_VERSION = b"2"  # and for a named service, so that version 0.1, which has no named services, refuses the request

# On a relayed request. A site refuses another version, another cluster, and a request meant for another site.
RELAY = b"Nearload-Relay"  # VERSION or SERVICE_VERSION
SERVICE = b"Nearload-Service"  # the service's name; only with SERVICE_VERSION
CLUSTER = b"Nearload-Cluster"
FROM = b"Nearload-From"  # the sending site; under TLS, it must be the name in the client's certificate
TO = b"Nearload-To"  # the receiving site, as `encode_name` or `encode_server_name` spells it
# Replaces TO on a connection that is reserved for one client, for connection-based authentication such as NTLM.
# A site that does not support that finds no TO, and refuses the request.
RESERVED_TO = b"Nearload-Login-To"

# Optional, on a relayed request.
COST = b"Nearload-Cost"  # its units of work; 1 when left out
FRESH = b"Nearload-Fresh"  # on a retry: do not use a kept-alive connection to the backend
HELD = b"Nearload-Held"  # affinity binds the request to the receiving site, whatever the plan says
SOURCE = b"Nearload-Source"  # the client's address, if that is the affinity key
BODILESS = b"Nearload-Bodiless"  # from HAProxy: a trailers-only gRPC response may be sent with the status 204

# Optional, on the response.
IN_FLIGHT = b"Nearload-Present"  # other requests at the responding site's backends or in its queue
REFUSED = b"Nearload-Refused"  # why the request never reached a backend; it is safe to run elsewhere
FAILED = b"Nearload-Failed"  # why the request failed after it had reached a backend
TIMING = b"Nearload-Timing"  # two numbers: microseconds in the responding site's queue, and at that site in all
UPLOAD = b"Nearload-Upload"  # microseconds for which the request's body was still arriving once it had a slot


def version_for(service: str) -> bytes:
    return VERSION if service == DEFAULT else SERVICE_VERSION


def encode_name(name: str) -> bytes:
    """Percent-encode a site's or a cluster's name, which is free text, for use as a header's value."""
    return quote(name, safe="").encode()


def encode_server_name(name: str) -> bytes:
    """Encode a site's name as the name of an HAProxy server, which may contain neither % nor ~.

    HAProxy can put only its server's name in `TO`, so receivers accept this spelling too.
    """
    return encode_name(name).replace(b"~", b"%7E").replace(b"%", b":")
