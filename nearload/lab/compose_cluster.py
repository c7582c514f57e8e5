"""The entry point of the containers in docker-compose.yml. Its arguments are `setup`, `site NAME` or `load MINUTES`.

To emulate distance, each site's container also runs a delay relay (a TCP proxy that adds latency, `rig/delay.py`) for
each of its peers. Since the relay is at the receiving end, a daemon connects to the real name of the peer's container,
and a container that has stopped or moved looks just as it would without the emulation.
"""

import contextlib
import itertools
import os
import secrets
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from nearload import certs
from nearload.lab.rig.toml_text import to_toml
from nearload.lab.traffic.load import Phase, run_load, schedule, summarise
from nearload.safe_write import PRIVATE, write_atomically

SITES = ("warsaw", "frankfurt", "london", "montreal", "tokyo")
ROUND_TRIPS_MS = (  # in the order of SITES; rounded, but realistic for these cities
    (0, 20, 30, 110, 220),
    (20, 0, 15, 95, 230),
    (30, 15, 0, 80, 220),
    (110, 95, 80, 0, 160),
    (220, 230, 220, 160, 0),
)
CA_FOLDER = Path("/var/lib/nearload")
SITES_FOLDER = Path("/etc/nearload")
PORTS = {"peer": 7946, "relay": 7947}
FIRST_DELAYED_PORTS = {"peer": 17_000, "relay": 18_000}  # a delay relay listens on this plus the index of its origin
WORKERS = 4  # with the backends' 100 ms of work, 40 requests a second
NORMAL_REQUESTS_PER_S = 6.0
HOT_REQUESTS_PER_S = 60.0
PHASE_S = 30  # for how long each site is hot
CHAT_SITES = ("london", "montreal")  # the only sites with a backend for the second service
CHAT_PREFIX = "/chat/"
CHAT_REQUESTS_PER_S = 2.0


def set_up() -> None:
    """Write each site's certificate and config. The CA, keys and configs of an earlier start are kept."""
    if not (CA_FOLDER / "ca.pem").exists():
        certs.make_ca(CA_FOLDER)
    for name in SITES:
        folder = SITES_FOLDER / name
        tls = certs.issue(CA_FOLDER, name, out=folder)
        if not (folder / "nearload.toml").exists():
            text = to_toml({**_config(name), "tls": tls.model_dump()})
            write_atomically(folder / "nearload.toml", text.encode(), PRIVATE, replace=False)
    print("the sites have their certificates and configs")


def _config(name: str) -> dict[str, Any]:
    peers = {
        peer: {f"{kind}_address": f"{peer}.wan:{_delayed_port(kind, name)}" for kind in PORTS}
        for peer in SITES
        if peer != name
    }
    chat_backend = {"urls": [f"http://{name}-chat:3000"], "concurrency": WORKERS} if name in CHAT_SITES else None
    return {
        "name": name,
        "listen": "0.0.0.0:8080",
        "admin_listen": "0.0.0.0:9090",
        "admin_token": secrets.token_urlsafe(),
        **{f"{kind}_listen": f"0.0.0.0:{port}" for kind, port in PORTS.items()},
        **{f"{kind}_advertise": f"{name}.wan:{port}" for kind, port in PORTS.items()},
        "join": [addresses["peer_address"] for addresses in peers.values()],
        "routing": "adaptive",
        "backend": {"urls": [f"http://{name}-backend:3000"], "concurrency": WORKERS},
        "services": {"chat": {"prefix": CHAT_PREFIX, "backend": chat_backend}},
        "peers": peers,
    }


def _delayed_port(kind: str, origin: str) -> int:
    """Return the port on which every site takes delayed "peer" or "relay" connections from `origin`."""
    return FIRST_DELAYED_PORTS[kind] + SITES.index(origin)


def run_site(name: str) -> None:
    """Start the delay relays, then exec the daemon, so that the container's signals reach it."""
    links = [
        f"0.0.0.0:{_delayed_port(kind, origin)},127.0.0.1:{port},{round_trip_ms / 2}"
        for origin, round_trip_ms in zip(SITES, ROUND_TRIPS_MS[SITES.index(name)], strict=True)
        for kind, port in PORTS.items()
        if origin != name
    ]
    subprocess.Popen([sys.executable, "-m", "nearload.lab.rig.delay", *links], stdin=subprocess.DEVNULL)
    os.execvp("nearload", ["nearload", "run", "--config", str(SITES_FOLDER / name / "nearload.toml")])


def send_load(minutes: float) -> None:
    """Send requests to every site, and overload one site after another."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    end = time.monotonic() + minutes * 60
    with contextlib.suppress(KeyboardInterrupt):
        for seed, hot in enumerate(itertools.cycle(SITES)):
            if time.monotonic() >= end:
                return
            rates = {f"http://{name}:8080/": NORMAL_REQUESTS_PER_S for name in SITES}
            rates[f"http://{hot}:8080/"] = HOT_REQUESTS_PER_S
            rates |= {f"http://{name}:8080{CHAT_PREFIX}": CHAT_REQUESTS_PER_S for name in SITES}
            summary = summarise(run_load(schedule([Phase(PHASE_S, rates)], seed=seed)))
            mean = "" if summary.mean_ms is None else f", mean {summary.mean_ms:.0f} ms"
            print(f"{hot} was hot: {summary.requests} requests, {summary.failed} failed{mean}")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["setup"]:
            set_up()
        case ["site", site] if site in SITES:
            run_site(site)
        case ["load", duration]:
            send_load(float(duration))
        case _:
            sys.exit(__doc__)
