"""The scenes of the latency benchmarks. Times are in ms.

A *scene* is a scenario to play through each balancer: a set of sites, the demand of each site's users over time, and
any faults. `make_scene` builds one by name, and `Scene.requests` draws its requests. A request's *work* is its service
time on an idle backend, and its *origin* is the site whose user sends it. Sites are numbered from 0, and where one site
is overloaded ("hot"), it is site 0. docs/benchmarks/latency.md has a table of the scenes.
"""

import itertools
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nearload.lab.traffic.workers import BackendKind, request_speed
from nearload.lab.traffic.workload import QUICK_FACTOR, Distribution, Pattern, draw_arrivals, draw_work_ms

LOADED = ("one-hot", "hot-region", "tight")
"""The scenes with constant demand in which some site has more than it can serve."""
STEADY = ("calm", *LOADED)
STEP, TRACE, BAD_PATH = "step", "trace", "bad-path"
CHANGING = ("flash-crowd", "sun", "slowdown", "new-mix", "broken-site")
CONVERSATIONS = ("conversations", "light-conversations")
"""The scenes in which requests have keys, and backends have caches. See `conversations.py`."""
HAZARDS = (
    *("early-head", "not-found", "refusing", "resized", "slow-uploads"),
    *("hung-site", "silent-link", "large-responses", "large-uploads"),
)
"""The scenes in which backends, links or clients do what a queueing model does not expect."""
SIMULATED_ONLY = (*CONVERSATIONS, *HAZARDS)
SCENE_NAMES = (*STEADY, *CHANGING, BAD_PATH, *SIMULATED_ONLY, STEP, TRACE)

MAX_UTILISATION = 0.9
"""Demand is scaled down to this share of the cluster's capacity. Near 1, no balancer has a steady latency."""
SUN_PHASES = 24
BAD_PATH_SHARE = 0.2
"""The share of requests that fail at any backend in the scene "bad-path"."""
MEAN_TURNS = 8
"""The mean number of requests in a conversation."""
TURN_GAP_WORKS = 10
"""The mean time between two requests of a conversation, as a multiple of the mean work."""
HOT_KEY_SHARE = 0.25
"""The share of site 0's requests that all have one key, as if they shared a prompt."""
LARGE_BODY_BYTES = 60_000
CROSSING_WORKS = 5
"""The time that a large body needs to cross a link, as a multiple of the mean work."""
PATIENCE_WORKS = 25
"""Where clients give up, they do so after this multiple of the mean work."""
SLOW_CLIENT_SHARE, SLOW_UPLOAD_MS = 0.1, 1000.0
DATABASE_SHARE = 0.5
"""The workers of a shared database, as a share of the workers of all sites."""


@dataclass(frozen=True)
class Topology:
    """The sites: their names, the workers of each one's backend, and the round trips between them."""

    names: Sequence[str]
    workers: Sequence[int]
    rtt_ms: Sequence[Sequence[float]]

    def by_distance(self, origin: int) -> list[int]:
        """All sites: first `origin`, and then the others from nearest to farthest."""
        return sorted(range(len(self.names)), key=lambda site: (site != origin, self.rtt_ms[origin][site]))

    def speeds(self, backend: str) -> list[float]:
        """The ms of work that each site does in one ms when all its workers are busy."""
        return [workers * request_speed(backend, workers, workers) for workers in self.workers]


class SceneRequest(NamedTuple):
    """A request that a user sends at `at_ms`."""

    at_ms: float
    origin: int
    work_ms: float
    fails: bool = False
    """Any backend returns 503 to it at once."""
    key: int = 0
    """The conversation that it belongs to."""
    upload_ms: float = 0.0
    """The time that its client needs to send its body."""


class Traffic(NamedTuple):
    """How the requests, responses and clients of a scene behave."""

    status: int = 200
    """Of a request that has been served."""
    early_head: bool = False
    """The response's head is sent at once, before any queueing or work, as a model server does for a stream."""
    refuses_when_full: bool = False
    """A backend has no queue, and returns 503 while all its workers are busy."""
    idempotent: bool = False
    """The requests are GETs, which may be retried and replicated. Otherwise they are POSTs."""
    request_bytes: int = 0
    response_bytes: int = 0
    link_bytes_per_ms: float = math.inf
    patience_ms: float = math.inf
    """A client gives up after this long."""


class ScenePhase(NamedTuple):
    """The demand and the faults from `from_ms` until the next phase."""

    from_ms: float
    utilisation: Sequence[float]
    """The demand of each site's own users, as a share of that site's capacity at full speed."""
    slowdown: Sequence[float]
    """For each site, a factor on the work of the requests that it serves."""
    broken: Sequence[int] = ()
    """The sites whose backends return 429 to every request at once."""
    quick: Sequence[int] = ()
    """The sites whose users send only the quick requests of mixed work."""
    hung: Sequence[int] = ()
    """The sites whose backends take requests and never respond."""
    cut_off: Sequence[int] = ()
    """The sites to which relays vanish on the way, while gossip still gets through."""
    workers: Sequence[int] = ()
    """Each site's workers, if they are to be set anew."""


class Trace(NamedTuple):
    """Recorded requests to replay."""

    times: Sequence[float]
    """Rising from 0, in any unit."""
    sizes: Sequence[float]
    """Each request's work, as a multiple of the mean."""


@dataclass(frozen=True)
class Scene:
    """One scenario. Balancers start cold, so requests that arrive before `warm_up_ms` are served but not counted."""

    name: str
    topology: Topology
    work_ms: float
    """The mean work of a request."""
    distribution: str
    warm_up_ms: float
    end_ms: float
    phases: Sequence[ScenePhase]
    trace: Trace | None = None
    backend: str = BackendKind.POOL
    pattern: str = Pattern.POISSON
    traffic: Traffic = Traffic()  # noqa: RUF009

    @property
    def database_workers(self) -> int:
        return math.ceil(DATABASE_SHARE * sum(self.topology.workers))

    def capacities(self) -> list[float]:
        """Each site's requests per ms at full speed. For an unlimited backend, this only sets the demand."""
        return [speed / self.work_ms for speed in self.topology.speeds(self.backend)]

    def rates(self, phase: ScenePhase) -> list[float]:
        """The requests per ms that each site's users send."""
        return [share * capacity for share, capacity in zip(phase.utilisation, self.capacities(), strict=True)]

    def requests(self, seed: int) -> list[SceneRequest]:
        """Draw all the requests, in order of arrival."""
        rng = random.Random(seed)
        if self.trace:
            return sorted(self._replay(self.trace, rng))
        requests = []
        ends = [phase.from_ms for phase in self.phases[1:]] + [self.end_ms]
        for phase, end_ms in zip(self.phases, ends, strict=True):
            for origin, rate in enumerate(self.rates(phase)):
                for at_ms, factor in draw_arrivals(self.pattern, rate, phase.from_ms, end_ms, rng):
                    work_ms = draw_work_ms(self.distribution, factor * self.work_ms, rng)
                    if origin in phase.quick:
                        work_ms = QUICK_FACTOR * self.work_ms * rng.uniform(0.5, 1.5)
                    fails = self.name == BAD_PATH and rng.random() < BAD_PATH_SHARE
                    is_slow = self.name == "slow-uploads" and rng.random() < SLOW_CLIENT_SHARE
                    requests.append(SceneRequest(at_ms, origin, work_ms, fails, upload_ms=is_slow * SLOW_UPLOAD_MS))
        return self._add_keys(sorted(requests), rng) if self.name in CONVERSATIONS else sorted(requests)

    def _add_keys(self, requests: list[SceneRequest], rng: random.Random) -> list[SceneRequest]:
        """Assign each request to one of its origin's open conversations, or leave it with the hot key, which is 0."""
        new_keys = itertools.count(1)
        counts = (math.ceil(TURN_GAP_WORKS * rate * self.work_ms) for rate in self.rates(self.phases[0]))
        open_keys = [list(itertools.islice(new_keys, count)) for count in counts]
        for index, request in enumerate(requests):
            if request.origin != 0 or rng.random() > HOT_KEY_SHARE:
                keys = open_keys[request.origin]
                slot = rng.randrange(len(keys))
                requests[index] = request._replace(key=keys[slot])
                if rng.random() < 1 / MEAN_TURNS:  # the conversation ends, and a new one takes its slot
                    keys[slot] = next(new_keys)
        return requests

    def _replay(self, trace: Trace, rng: random.Random) -> list[SceneRequest]:
        """Each site plays the trace in a loop from a random row, at the speed that gives the site its mean demand."""
        requests = []
        gaps = [later - earlier for earlier, later in itertools.pairwise(trace.times)]
        mean_gap = trace.times[-1] / len(gaps)
        gaps.append(mean_gap)  # from the last row back to the first
        for origin, rate in enumerate(self.rates(self.phases[0])):
            row, at_ms = rng.randrange(len(gaps)), 0.0
            while rate and at_ms < self.end_ms:
                requests.append(SceneRequest(at_ms, origin, trace.sizes[row] * self.work_ms))
                at_ms += gaps[row] / (mean_gap * rate)
                row = (row + 1) % len(gaps)
        return requests


def make_scene(
    name: str,
    topology: Topology,
    work_ms: float,
    distribution: str,
    warm_up_ms: float,
    measured_ms: float,
    trace: Trace | None = None,
    backend: str = BackendKind.POOL,
    pattern: str = Pattern.POISSON,
) -> Scene:
    """Build the scene called `name`. "trace" and "new-mix" have their own work, and ignore `distribution`."""
    if name == TRACE:
        distribution, pattern = TRACE, Pattern.POISSON
    else:
        trace = None
    if name == "new-mix":
        distribution = Distribution.MIXED
    phases = [_limit_demand(phase, topology, backend) for phase in _phases(name, topology, warm_up_ms, measured_ms)]
    end_ms = warm_up_ms + measured_ms
    return Scene(
        name,
        topology,
        work_ms,
        distribution,
        warm_up_ms,
        end_ms,
        phases,
        trace,
        backend,
        pattern,
        _traffic(name, work_ms),
    )


def _traffic(name: str, work_ms: float) -> Traffic:
    impatient = Traffic(patience_ms=PATIENCE_WORKS * work_ms)
    thin = Traffic(link_bytes_per_ms=LARGE_BODY_BYTES / (CROSSING_WORKS * work_ms))
    return {
        "early-head": Traffic(early_head=True),
        "not-found": Traffic(status=404),
        "refusing": Traffic(refuses_when_full=True),
        "hung-site": impatient,
        "silent-link": impatient,
        "large-responses": thin._replace(response_bytes=LARGE_BODY_BYTES),
        "large-uploads": thin._replace(request_bytes=LARGE_BODY_BYTES),
    }.get(name, Traffic())


def _phases(name: str, topology: Topology, warm_up_ms: float, measured_ms: float) -> list[ScenePhase]:
    sites = len(topology.names)

    def at(progress: float, utilisation: Sequence[float]) -> ScenePhase:
        """A phase that begins after this share of the measured time. One at 0 also covers the warm-up."""
        return ScenePhase(warm_up_ms + progress * measured_ms if progress else 0.0, utilisation, [1.0] * sites)

    def hot(first: float, others: float) -> list[float]:
        return [first] + [others] * (sites - 1)

    def stretched(*utilisation: float) -> list[float]:
        return [utilisation[site * len(utilisation) // sites] for site in range(sites)]

    def daylight(day: float) -> list[float]:
        """Over a day from 0 to 1, a peak of 1.4 passes each site in turn, above a base of 0.3."""
        return [0.3 + 1.1 * ((1 + math.cos(2 * math.pi * (day - site / sites))) / 2) ** 3 for site in range(sites)]

    calm, busy = [0.4] * sites, [0.6] * sites
    match name:
        case "calm" | "bad-path" | "slow-uploads":
            return [at(0, calm)]
        case "large-responses" | "large-uploads":
            return [at(0, hot(0.6, 0.1))]
        case "refusing":
            return [at(0, hot(1.0, 0.2))]
        case "hung-site":
            return [at(0, hot(0.7, 0.25)), at(0.1, hot(0.7, 0.25))._replace(hung=topology.by_distance(0)[1:2])]
        case "silent-link":
            return [at(0, hot(0.7, 0.25)), at(0.1, hot(0.7, 0.25))._replace(cut_off=topology.by_distance(0)[1:2])]
        case "resized":  # site 0 shrinks to a quarter of its workers, and later gets them back
            shrunk = [math.ceil(topology.workers[0] / 4), *topology.workers[1:]]
            return [
                at(0, calm),
                at(0.2, calm)._replace(workers=shrunk),
                at(0.6, calm)._replace(workers=topology.workers),
            ]
        case "one-hot" | "early-head" | "not-found":
            return [at(0, hot(2.0, 0.35))]
        case "hot-region" | "trace" | "light-conversations":
            return [at(0, stretched(1.4, 1.4, 0.9, 0.5, 0.5, 0.2, 0.2, 0.6))]
        case "conversations":  # too much for site 0 even if every request hits its cache
            return [at(0, hot(3.0, 0.4))]
        case "tight":
            return [at(0, stretched(1.8, 1.2, 0.9, 0.8, 0.8, 0.4, 0.4, 0.5))]
        case "flash-crowd":
            return [at(0, calm), at(0.25, hot(3.0, 0.4)), at(0.6, calm)]
        case "step":
            return [at(0, calm), at(0, hot(2.0, 0.4))._replace(from_ms=warm_up_ms)]
        case "sun":
            return [at(step / SUN_PHASES, daylight(step / SUN_PHASES)) for step in range(SUN_PHASES)]
        case "slowdown":
            return [at(0, busy), at(0.25, busy)._replace(slowdown=hot(3.0, 1.0))]
        case "new-mix":
            return [at(0, busy)._replace(quick=range(sites)), at(0.25, busy)._replace(quick=range(1, sites))]
        case "broken-site":  # the hot site's nearest peer fails for a while
            demand = hot(1.5, 0.35)
            return [at(0, demand), at(0.25, demand)._replace(broken=topology.by_distance(0)[1:2]), at(0.6, demand)]
    raise ValueError(f"no scene is called {name!r}")


def _limit_demand(phase: ScenePhase, topology: Topology, backend: str) -> ScenePhase:
    """Scale the demand down to MAX_UTILISATION, which it may exceed with the user's own sites and workers."""
    speeds = topology.speeds(backend)
    demand = sum(share * speed for share, speed in zip(phase.utilisation, speeds, strict=True))
    capacity = sum(speed / factor for speed, factor in zip(speeds, phase.slowdown, strict=True))
    limit = MAX_UTILISATION * (DATABASE_SHARE if backend == BackendKind.DATABASE else 1.0)
    return phase._replace(utilisation=[share * min(1.0, limit * capacity / demand) for share in phase.utilisation])
