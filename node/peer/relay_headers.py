"""The relay protocol: the HTTP fields that sites add for each other.

Every field that starts with `Nearload-` is dropped from what users and backends send, and neither ever sees one.
"""

from urllib.parse import quote

from node.config.services import DEFAULT

PREFIX = b"Nearload-"
VERSION = b"1"  # for the default service
SERVICE_VERSION = b"2"  # for any other, which a daemon that knows no services must refuse

# On a relayed request. A site refuses another version, another cluster, and a request meant for another site.
RELAY = b"Nearload-Relay"  # VERSION or SERVICE_VERSION
SERVICE = b"Nearload-Service"  # with SERVICE_VERSION
CLUSTER = b"Nearload-Cluster"
FROM = b"Nearload-From"  # under TLS, it must be the name in the client's certificate
TO = b"Nearload-To"  # HAProxy can send only a server's name here: see `encode_server_name`
LOGIN_TO = b"Nearload-Login-To"  # in place of TO, on a connection kept for one client: refused where that is unknown
COST = b"Nearload-Cost"  # optional: units of work, 1 when left out
FRESH = b"Nearload-Fresh"  # optional, on a retry: do not use a kept-alive connection to the backend
HELD = b"Nearload-Held"  # optional: affinity holds it at this site, whatever the plan says
SOURCE = b"Nearload-Source"  # optional: the client's address, where that is the affinity key
BODILESS = b"Nearload-Bodiless"  # optional, from HAProxy: a gRPC answer of trailers only may have the status 204

# On its answer. All are optional.
IN_FLIGHT = b"Nearload-Present"  # requests in service or queued at the site, this one left out
REFUSED = b"Nearload-Refused"  # why the request never reached a backend, so that it may run elsewhere
FAILED = b"Nearload-Failed"  # why it failed after it had reached a backend
TIMING = b"Nearload-Timing"  # microseconds in the site's queue, and at the site in all


def version_for(service: str) -> bytes:
    return VERSION if service == DEFAULT else SERVICE_VERSION


def encode_name(name: str) -> bytes:
    """A site's or a cluster's name as a field value."""
    return quote(name, safe="").encode()


def encode_server_name(name: str) -> bytes:
    """The other spelling of `TO`. HAProxy allows neither % nor ~ in a server's name."""
    return encode_name(name).replace(b"~", b"%7E").replace(b"%", b":")
