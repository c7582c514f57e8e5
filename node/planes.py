"""Which data plane a config asks for."""

from node.config import Config
from node.dataplane.contract import DataPlane
from node.tls.credentials import Credentials


def make_plane(config: Config, credentials: Credentials | None) -> DataPlane:
    """Checks the settings and opens nothing. Only the kind in use is imported."""
    if config.dataplane.kind == "haproxy":
        from node.dataplane.haproxy import HAProxyPlane

        return HAProxyPlane(config, credentials)
    from node.dataplane.builtin import Forwarder

    return Forwarder(config, credentials)
