"""The parts of an Envoy config that the benchmarks share, with whatever costs time and is not needed turned off."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from nearload.lab.rig.ports import HOST

Part = dict[str, Any]
_NO_LIMITS = dict.fromkeys(("max_connections", "max_pending_requests", "max_requests"), 1_000_000)


def endpoint(port: int) -> Part:
    return {"endpoint": _address(port)}


def config(upstreams: Mapping[int, tuple[Part, Sequence[Part]]]) -> str:
    """For each port to listen on, its cluster's balancing policy and groups of endpoints."""
    listeners, clusters = [], []
    for port, (policy, endpoints) in upstreams.items():
        name = f"from{port}"
        assignment = {"cluster_name": name, "endpoints": endpoints}
        listeners.append(_listener(port, name))
        clusters.append(
            {"name": name, "circuit_breakers": {"thresholds": [_NO_LIMITS]}, "load_assignment": assignment} | policy
        )
    resources = {"listeners": listeners, "clusters": clusters}
    return json.dumps({"static_resources": resources, "stats_config": {"stats_matcher": {"reject_all": True}}})


def _address(port: int) -> Part:
    return {"address": {"socket_address": {"address": HOST, "port_value": port}}}


def _filter(kind: str, **fields: Any) -> Part:
    return {"name": kind, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.filters.{kind}", **fields}}


def _listener(port: int, cluster: str) -> Part:
    routes = [{"match": {"prefix": "/"}, "route": {"cluster": cluster, "timeout": "0s"}}]
    manager = _filter(
        "network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=cluster,
        generate_request_id=False,
        route_config={"virtual_hosts": [{"name": cluster, "domains": ["*"], "routes": routes}]},
        http_filters=[_filter("http.router.v3.Router", dynamic_stats=False, suppress_envoy_headers=True)],
    )
    return _address(port) | {"enable_reuse_port": False, "filter_chains": [{"filters": [manager]}]}
