"""Builds Envoy's static config (API v3, as JSON) for both the forwarder benchmark and the latency benchmark.

Statistics, request ids and circuit breakers are turned off, so that Envoy is compared at its fastest.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from nearload.lab.rig.ports import HOST

Fragment = dict[str, Any]
"""A part of the config."""
_NO_LIMITS = dict.fromkeys(("max_connections", "max_pending_requests", "max_requests", "max_retries"), 1_000_000)
_TYPES = "type.googleapis.com/envoy.extensions"
LOCAL_LOCALITY = {"region": "local"}
"""The locality of the Envoy process. One process plays all sites, so each cluster gives this to a different backend."""
EJECTION_S = 1.0
"""How long outlier detection ejects an endpoint for."""


def endpoint(port: int) -> Fragment:
    return {"endpoint": _address(port)}


def balancing_policy(name: str, message: str, **fields: Any) -> Fragment:
    """A cluster's `load_balancing_policy`: the extension `name`, whose protobuf `message` has these `fields`."""
    typed = {"@type": f"{_TYPES}.load_balancing_policies.{name}.v3.{message}", **fields}
    return {"policies": [{"typed_extension_config": {"name": name, "typed_config": typed}}]}


def config(upstreams: Mapping[int, tuple[Fragment, Sequence[Fragment]]], avoid_status: int | None = None) -> str:
    """Return a whole config. `upstreams` maps each port to listen on to its cluster's policy and endpoint groups.

    A response with `avoid_status` ejects its endpoint, and the request is retried at another.
    """
    ejection, retry = (_ejection(avoid_status), _retry(avoid_status)) if avoid_status else ({}, {})
    listeners, clusters = [], []
    for port, (policy, endpoints) in upstreams.items():
        name = f"from{port}"
        assignment = {"cluster_name": name, "endpoints": endpoints}
        listeners.append(_listener(port, name, retry))
        cluster = {"name": name, "circuit_breakers": {"thresholds": [_NO_LIMITS]}, "load_assignment": assignment}
        clusters.append(cluster | policy | ejection)
    resources = {"listeners": listeners, "clusters": clusters}
    no_stats = {"stats_matcher": {"reject_all": True}}
    return json.dumps({"node": {"locality": LOCAL_LOCALITY}, "static_resources": resources, "stats_config": no_stats})


def _ejection(status: int) -> Fragment:
    """Cluster settings that eject an endpoint after one response with `status`. By default only a 5xx would count."""
    is_error = {
        "http_response_headers_match": {"headers": [{"name": ":status", "string_match": {"exact": str(status)}}]}
    }
    options = {
        "@type": f"{_TYPES}.upstreams.http.v3.HttpProtocolOptions",
        "explicit_http_config": {"http_protocol_options": {}},
        "outlier_detection": {"error_matcher": is_error},
    }
    times = dict.fromkeys(("interval", "base_ejection_time", "max_ejection_time"), f"{EJECTION_S}s")
    return {
        "typed_extension_protocol_options": {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": options},
        "outlier_detection": {"consecutive_5xx": 1, "max_ejection_percent": 100, **times},
    }


def _retry(status: int) -> Fragment:
    """Route settings that retry a response with `status` at an endpoint that the request has not tried."""
    elsewhere = {"@type": f"{_TYPES}.retry.host.previous_hosts.v3.PreviousHostsPredicate"}
    policy = {
        "retry_on": "retriable-status-codes",
        "retriable_status_codes": [status],
        "num_retries": 10,  # the ejection takes a moment to reach the worker thread
        "retry_back_off": {"base_interval": "0.002s"},
        "retry_host_predicate": [{"name": "previous_hosts", "typed_config": elsewhere}],
        "host_selection_retry_max_attempts": 10,
    }
    return {"retry_policy": policy}


def _address(port: int) -> Fragment:
    return {"address": {"socket_address": {"address": HOST, "port_value": port}}}


def _filter(kind: str, **fields: Any) -> Fragment:
    return {"name": kind, "typed_config": {"@type": f"{_TYPES}.filters.{kind}", **fields}}


def _listener(port: int, cluster: str, retry: Fragment) -> Fragment:
    routes = [{"match": {"prefix": "/"}, "route": {"cluster": cluster, "timeout": "0s"} | retry}]
    manager = _filter(
        "network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=cluster,
        generate_request_id=False,
        route_config={"virtual_hosts": [{"name": cluster, "domains": ["*"], "routes": routes}]},
        http_filters=[_filter("http.router.v3.Router", dynamic_stats=False, suppress_envoy_headers=True)],
    )
    return _address(port) | {"enable_reuse_port": False, "filter_chains": [{"filters": [manager]}]}
