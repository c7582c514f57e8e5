"""Runs a scene on virtual time for nearload and for each baseline, all on the same requests."""

from collections.abc import Callable, Iterator, Sequence

from nearload.lab.bench.latency.baselines import baselines
from nearload.lab.bench.latency.conversations import CachingServer, KeyedDaemons, bounded_hashing
from nearload.lab.bench.latency.daemons import Daemons
from nearload.lab.bench.latency.engine import Balancer, Server, play
from nearload.lab.bench.latency.outcomes import ADAPTIVE, FRACTIONS, STEERED, Answer, Outcome, outcome_of
from nearload.lab.bench.latency.scenes import CONVERSATIONS, Request, Scene
from nearload.lab.bench.latency.steered import SteeredDaemons


def simulate(scene: Scene, seed: int, fractions: bool = True, steered: bool = False) -> Iterator[Outcome]:
    requests = scene.requests(seed)
    keyed = scene.name in CONVERSATIONS
    daemons = KeyedDaemons if keyed else Daemons
    for name, settings in (baselines(seed) | ({"hash": bounded_hashing()} if keyed else {})).items():
        yield min((run(scene, requests, name, seed, each) for each in settings), key=lambda outcome: outcome.mean_ms)
    if fractions:
        yield run(scene, requests, FRACTIONS, seed, daemons("relieved", seed))
    if steered and not keyed:
        yield run(scene, requests, STEERED, seed, SteeredDaemons("adaptive", seed))
    yield run(scene, requests, ADAPTIVE, seed, daemons("adaptive", seed))


def run(scene: Scene, requests: Sequence[Request], name: str, seed: int, balancer: Balancer) -> Outcome:
    jobs = play(scene, requests, balancer, CachingServer if scene.name in CONVERSATIONS else Server)
    pairs = zip(requests, jobs, strict=True)
    answers = (Answer(request, None if job.failed else job.latency_ms, job.service_ms) for request, job in pairs)
    return outcome_of(scene, name, seed, answers)


def best_setting(
    scene: Scene, requests: Sequence[Request], settings: Sequence[float], make: Callable[[float], Balancer]
) -> float:
    return min(settings, key=lambda setting: run(scene, requests, "", 0, make(setting)).mean_ms)
