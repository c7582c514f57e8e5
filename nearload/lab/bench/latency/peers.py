"""Configs for the other balancers. One process plays all sites, but no site's upstream shares a count with another's.

Each is told the true workers. `first`, the locality weights and the load-aware policy are tuned by simulating the very
requests to come. In a scene where a site breaks, each is told the status to look for. Elsewhere it pays for no check.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nearload.lab.bench import envoy, programs
from nearload.lab.bench.latency.baselines import THRESHOLDS, First, Waterfall, waterfall_rows
from nearload.lab.bench.latency.load_aware import UPDATE_MS, best_tuning
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.bench.latency.simulation import best_setting
from nearload.lab.rig.ports import HOST
from nearload.lab.traffic.backend import CROWDING_METRIC, HEALTH_PATH

LOAD_AWARE = "envoy load-aware"
BROKEN_STATUS = 429
CHECK_INTERVAL_MS = 250
LOCAL_EXTRAS = (0, 1, 2, 3, 4, 6, 12, 1000)  # the last is for backends that gain nothing by a spill
TIMEOUT_S = 60
MAX_HAPROXY_WEIGHT = 256
LOCALITY_WEIGHTS = 10_000


class ProxySetup(NamedTuple):
    scene: Scene
    requests: Sequence[SceneRequest]
    listen: Sequence[int]
    reach: Sequence[Sequence[int]]
    """The port at which each origin reaches each site's backend."""

    @property
    def breaks(self) -> bool:
        return any(phase.broken for phase in self.scene.phases)


def _haproxy(layout: ProxySetup, balance: str, options: Callable[[int, int], str]) -> str:
    lines = ["global", " nbthread 1", " maxconn 8000", "defaults", " mode http", " http-reuse always"]
    lines += [f" timeout {kind} {TIMEOUT_S}s" for kind in ("connect", "client", "server", "queue")]
    # By default it closes idle connections every few seconds, and each new one costs a round trip.
    lines.append(" default-server pool-purge-delay 1h")
    if layout.breaks:
        # Neither `observe layer7` nor, in 2.6, `retry-on` can take 429 for an error. An active check does.
        lines.append(f" option httpchk GET {HEALTH_PATH.decode()}")
        lines += [f" default-server check inter {CHECK_INTERVAL_MS} fall 1 rise 1", f" timeout check {TIMEOUT_S}s"]
    for origin, port in enumerate(layout.listen):
        lines += [f"listen site{origin}", f" bind {HOST}:{port}", f" balance {balance}"]
        for site in layout.scene.topology.by_distance(origin):
            lines.append(f" server to{site} {HOST}:{layout.reach[origin][site]} {options(origin, site)}")
    return "\n".join(lines) + "\n"


def haproxy_leastconn(layout: ProxySetup) -> str:
    workers = layout.scene.topology.workers
    scale = min(1.0, MAX_HAPROXY_WEIGHT / max(workers))
    return _haproxy(layout, "leastconn", lambda _, site: f"weight {max(1, round(scale * workers[site]))}")


def haproxy_first(layout: ProxySetup) -> str:
    workers = layout.scene.topology.workers
    extra = best_setting(layout.scene, layout.requests, LOCAL_EXTRAS, First)
    return _haproxy(layout, "first", lambda origin, site: f"maxconn {workers[site] + extra * (site == origin)}")


def nginx_least_conn(layout: ProxySetup) -> str:
    topology, blocks = layout.scene.topology, []
    # Such an answer takes its server out for `fail_timeout`, and the request is tried at another.
    retry = f"proxy_next_upstream error timeout http_{BROKEN_STATUS};" if layout.breaks else ""
    for origin, port in enumerate(layout.listen):
        servers = " ".join(
            f"server {HOST}:{layout.reach[origin][site]} weight={topology.workers[site]} fail_timeout=1s;"
            for site in topology.by_distance(origin)
        )
        blocks.append(f"""
            upstream site{origin} {{ least_conn; {servers} keepalive 1024; keepalive_requests 1000000; }}
            server {{
              listen {HOST}:{port}; keepalive_requests 1000000; {retry}
              location / {{ proxy_pass http://site{origin}; proxy_http_version 1.1; proxy_set_header Connection ""; }}
            }}""")
    return programs.nginx_config("".join(blocks))


def _envoy(layout: ProxySetup, policy: envoy.Fragment, endpoints_of: Callable[[int], list[envoy.Fragment]]) -> str:
    upstreams = {port: (policy, endpoints_of(origin)) for origin, port in enumerate(layout.listen)}
    return envoy.config(upstreams, BROKEN_STATUS if layout.breaks else None)


def envoy_least_request(layout: ProxySetup) -> str:
    workers = layout.scene.topology.workers
    # With equal weights it compares this many random hosts. Two, its default, would often miss the idlest.
    policy = {"lb_policy": "LEAST_REQUEST", "least_request_lb_config": {"choice_count": 2 * len(workers)}}

    def hosts(origin: int) -> list[envoy.Fragment]:
        pairs = zip(layout.reach[origin], workers, strict=True)
        return [{"lb_endpoints": [envoy.endpoint(port) | {"load_balancing_weight": count} for port, count in pairs]}]

    return _envoy(layout, policy, hosts)


def envoy_locality(layout: ProxySetup) -> str:
    """A waterfall for the counted requests' mean demand."""
    scene, topology = layout.scene, layout.scene.topology
    rates = [0.0] * len(topology.names)
    for request in layout.requests:
        rates[request.origin] += (request.at_ms >= scene.warm_up_ms) / (scene.end_ms - scene.warm_up_ms)
    threshold = best_setting(scene, layout.requests, THRESHOLDS, Waterfall)
    rows = waterfall_rows(topology, [max(rate, 1e-9) for rate in rates], scene.capacities(), threshold)

    def localities(origin: int) -> list[envoy.Fragment]:
        return [
            {"locality": {"region": str(site)}, "load_balancing_weight": weight, "lb_endpoints": [envoy.endpoint(port)]}
            for site, port in enumerate(layout.reach[origin])
            # The least weight leaves somewhere to go when the planned sites are ejected.
            if (weight := max(round(LOCALITY_WEIGHTS * rows[origin][site]), int(layout.breaks)))
        ]

    return _envoy(layout, {"common_lb_config": {"locality_weighted_lb_config": {}}}, localities)


def envoy_load_aware(layout: ProxySetup) -> str:
    """It weighs a locality by its hosts, so each site is listed in proportion to its workers."""
    workers, tuning = layout.scene.topology.workers, best_tuning(layout.scene, layout.requests)
    policy = envoy.balancing_policy(
        "load_aware_locality",
        "LoadAwareLocality",
        endpoint_picking_policy=envoy.balancing_policy("round_robin", "RoundRobin"),
        # By the share of busy workers, all full sites look alike, and the loaded scenes are far slower.
        metric_names_for_computing_utilization=[CROWDING_METRIC],
        utilization_variance_threshold=tuning.threshold,
        remote_probe_fraction=tuning.probes,
        weight_update_period=f"{UPDATE_MS / 1000}s",
        smoothing_time_constant=f"{tuning.smoothing_ms / 1000}s",
        weight_expiration_period=f"{tuning.expiry_ms / 1000}s",
    )

    def localities(origin: int) -> list[envoy.Fragment]:
        return [
            {
                "locality": envoy.LOCAL_LOCALITY if site == origin else {"region": str(site)},
                "lb_endpoints": [envoy.endpoint(port)] * (workers[site] // math.gcd(*workers)),
            }
            for site, port in enumerate(layout.reach[origin])
        ]

    return _envoy(layout, {"load_balancing_policy": policy}, localities)


PEERS: dict[str, tuple[programs.Proxy, Callable[[ProxySetup], str]]] = {
    "haproxy leastconn": ("haproxy", haproxy_leastconn),
    "haproxy first": ("haproxy", haproxy_first),
    "nginx least_conn": ("nginx", nginx_least_conn),
    "envoy least-request": ("envoy", envoy_least_request),
    "envoy locality": ("envoy", envoy_locality),
    LOAD_AWARE: ("envoy", envoy_load_aware),
}
