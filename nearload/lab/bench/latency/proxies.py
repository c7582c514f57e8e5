"""The configs of HAProxy, nginx and Envoy for the live latency benchmark.

One process of a proxy plays all sites: it has a listener and an upstream for each origin, and no upstream shares its
counts with another.

Each proxy is given its best chance. It is told the true workers, and any setting that needs tuning is chosen by
simulating the very requests to come. In a scene where a site breaks, it is told which status to look for. In other
scenes it runs no health checks.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nearload.lab.bench import envoy, programs
from nearload.lab.bench.latency.baselines import WATERFALL_THRESHOLDS, First, Waterfall, waterfall_shares
from nearload.lab.bench.latency.load_aware import UPDATE_MS, best_tuning
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.bench.latency.simulation import run
from nearload.lab.rig.ports import HOST
from nearload.lab.traffic.backend import CROWDING_METRIC, HEALTH_PATH

LOAD_AWARE = "envoy load-aware"
BROKEN_STATUS = 429
"""What the backend of a broken site returns."""
CHECK_INTERVAL_MS = 250
LOCAL_EXTRAS = (0, 1, 2, 3, 4, 6, 12, 1000)
"""For `balance first`: the local `maxconn` to try, beyond the workers. The last keeps all requests local."""
TIMEOUT_S = 60
MAX_HAPROXY_WEIGHT = 256
TOTAL_LOCALITY_WEIGHT = 10_000
"""Envoy takes whole numbers as weights, so shares are multiplied by this."""


class ProxySetup(NamedTuple):
    """What a proxy's config is written from."""

    scene: Scene
    requests: Sequence[SceneRequest]
    listen_ports: Sequence[int]
    """The port for each origin's users."""
    backend_ports: Sequence[Sequence[int]]
    """The port at which each origin reaches each site's backend: for a remote site, that of a delay relay."""

    @property
    def has_broken_site(self) -> bool:
        return any(phase.broken for phase in self.scene.phases)


def _haproxy(setup: ProxySetup, balance: str, options: Callable[[int, int], str]) -> str:
    """`options` gives the end of the `server` line for an origin and a site. Servers are listed nearest first."""
    lines = ["global", " nbthread 1", " maxconn 8000", "defaults", " mode http", " http-reuse always"]
    lines += [f" timeout {kind} {TIMEOUT_S}s" for kind in ("connect", "client", "server", "queue")]
    # By default HAProxy closes idle connections every few seconds, and each new one costs a round trip.
    lines.append(" default-server pool-purge-delay 1h")
    if setup.has_broken_site:
        # Neither `observe layer7` nor, in 2.6, `retry-on` can take 429 for an error. An active check does.
        lines.append(f" option httpchk GET {HEALTH_PATH.decode()}")
        lines += [f" default-server check inter {CHECK_INTERVAL_MS} fall 1 rise 1", f" timeout check {TIMEOUT_S}s"]
    for origin, port in enumerate(setup.listen_ports):
        lines += [f"listen site{origin}", f" bind {HOST}:{port}", f" balance {balance}"]
        for site in setup.scene.topology.by_distance(origin):
            lines.append(f" server to{site} {HOST}:{setup.backend_ports[origin][site]} {options(origin, site)}")
    return "\n".join(lines) + "\n"


def haproxy_leastconn(setup: ProxySetup) -> str:
    workers = setup.scene.topology.workers
    scale = min(1.0, MAX_HAPROXY_WEIGHT / max(workers))
    return _haproxy(setup, "leastconn", lambda _, site: f"weight {max(1, round(scale * workers[site]))}")


def haproxy_first(setup: ProxySetup) -> str:
    workers = setup.scene.topology.workers
    extra = min(LOCAL_EXTRAS, key=lambda extra: run(setup.scene, setup.requests, First(extra)).mean_ms)
    return _haproxy(setup, "first", lambda origin, site: f"maxconn {workers[site] + extra * (site == origin)}")


def nginx_least_conn(setup: ProxySetup) -> str:
    topology = setup.scene.topology
    blocks = []
    # That status takes the server out for `fail_timeout`, and the request is retried at another server.
    retry = f"proxy_next_upstream error timeout http_{BROKEN_STATUS};" if setup.has_broken_site else ""
    for origin, port in enumerate(setup.listen_ports):
        servers = " ".join(
            f"server {HOST}:{setup.backend_ports[origin][site]} weight={topology.workers[site]} fail_timeout=1s;"
            for site in topology.by_distance(origin)
        )
        blocks.append(f"""
            upstream site{origin} {{ least_conn; {servers} keepalive 1024; keepalive_requests 1000000; }}
            server {{
              listen {HOST}:{port}; keepalive_requests 1000000; {retry}
              location / {{ proxy_pass http://site{origin}; proxy_http_version 1.1; proxy_set_header Connection ""; }}
            }}""")
    return programs.nginx_config("".join(blocks))


def _envoy(setup: ProxySetup, policy: envoy.Fragment, endpoints_of: Callable[[int], list[envoy.Fragment]]) -> str:
    upstreams = {port: (policy, endpoints_of(origin)) for origin, port in enumerate(setup.listen_ports)}
    return envoy.config(upstreams, BROKEN_STATUS if setup.has_broken_site else None)


def envoy_least_request(setup: ProxySetup) -> str:
    workers = setup.scene.topology.workers
    # With equal weights Envoy compares this many random hosts. Two, its default, would often miss the idlest.
    policy = {"lb_policy": "LEAST_REQUEST", "least_request_lb_config": {"choice_count": 2 * len(workers)}}

    def hosts(origin: int) -> list[envoy.Fragment]:
        pairs = zip(setup.backend_ports[origin], workers, strict=True)
        return [{"lb_endpoints": [envoy.endpoint(port) | {"load_balancing_weight": count} for port, count in pairs]}]

    return _envoy(setup, policy, hosts)


def envoy_locality(setup: ProxySetup) -> str:
    """Fixed locality weights: the best waterfall for the mean demand after the warm-up."""
    scene, topology = setup.scene, setup.scene.topology
    rates = [0.0] * len(topology.names)
    for request in setup.requests:
        rates[request.origin] += (request.at_ms >= scene.warm_up_ms) / (scene.end_ms - scene.warm_up_ms)
    threshold = min(WATERFALL_THRESHOLDS, key=lambda each: run(scene, setup.requests, Waterfall(each)).mean_ms)
    shares = waterfall_shares(topology, [max(rate, 1e-9) for rate in rates], scene.capacities(), threshold)

    def localities(origin: int) -> list[envoy.Fragment]:
        return [
            {"locality": {"region": str(site)}, "load_balancing_weight": weight, "lb_endpoints": [envoy.endpoint(port)]}
            for site, port in enumerate(setup.backend_ports[origin])
            # A weight of at least 1 leaves somewhere to go when the planned sites are ejected.
            if (weight := max(round(TOTAL_LOCALITY_WEIGHT * shares[origin][site]), int(setup.has_broken_site)))
        ]

    return _envoy(setup, {"common_lb_config": {"locality_weighted_lb_config": {}}}, localities)


def envoy_load_aware(setup: ProxySetup) -> str:
    """Envoy weights a locality by its number of hosts, so a site's backend is listed in proportion to its workers."""
    workers = setup.scene.topology.workers
    tuning = best_tuning(setup.scene, setup.requests)
    policy = envoy.balancing_policy(
        "load_aware_locality",
        "LoadAwareLocality",
        endpoint_picking_policy=envoy.balancing_policy("round_robin", "RoundRobin"),
        # By the default metric, the share of busy workers, all full sites would look alike however long their queues.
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
            for site, port in enumerate(setup.backend_ports[origin])
        ]

    return _envoy(setup, {"load_balancing_policy": policy}, localities)


PROXIES: dict[str, tuple[programs.Proxy, Callable[[ProxySetup], str]]] = {
    "haproxy leastconn": ("haproxy", haproxy_leastconn),
    "haproxy first": ("haproxy", haproxy_first),
    "nginx least_conn": ("nginx", nginx_least_conn),
    "envoy least-request": ("envoy", envoy_least_request),
    "envoy locality": ("envoy", envoy_locality),
    LOAD_AWARE: ("envoy", envoy_load_aware),
}
"""Each contender by name: its program, and the function that writes its config."""
