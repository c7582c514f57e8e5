"""Runs a scene on virtual time for nearload and for each baseline, all on the same requests."""

from collections.abc import Callable, Iterator, Sequence

from nearload.lab.bench.latency.baselines import baselines
from nearload.lab.bench.latency.conversations import AffinityBalancer, CachingSite, bounded_hashing
from nearload.lab.bench.latency.daemons import NearloadBalancer
from nearload.lab.bench.latency.engine import Balancer, SiteModel, play
from nearload.lab.bench.latency.results import ADAPTIVE, FRACTIONS, STEERED, Completion, LatencyResult, result_of
from nearload.lab.bench.latency.scenes import CONVERSATIONS, Scene, SceneRequest
from nearload.lab.bench.latency.steered import SteeredBalancer


def simulate(scene: Scene, seed: int, fractions: bool = True, steered: bool = False) -> Iterator[LatencyResult]:
    requests = scene.requests(seed)
    keyed = scene.name in CONVERSATIONS
    daemons = AffinityBalancer if keyed else NearloadBalancer
    for name, settings in (baselines(seed) | ({"hash": bounded_hashing()} if keyed else {})).items():
        yield min((run(scene, requests, name, seed, each) for each in settings), key=lambda result: result.mean_ms)
    if fractions:
        yield run(scene, requests, FRACTIONS, seed, daemons("relieved", seed))
    if steered and not keyed:
        yield run(scene, requests, STEERED, seed, SteeredBalancer("adaptive", seed))
    yield run(scene, requests, ADAPTIVE, seed, daemons("adaptive", seed))


def run(scene: Scene, requests: Sequence[SceneRequest], name: str, seed: int, balancer: Balancer) -> LatencyResult:
    jobs = play(scene, requests, balancer, CachingSite if scene.name in CONVERSATIONS else SiteModel)
    pairs = zip(requests, jobs, strict=True)
    answers = (Completion(request, None if job.failed else job.latency_ms, job.service_ms) for request, job in pairs)
    return result_of(scene, name, seed, answers)


def best_setting(
    scene: Scene, requests: Sequence[SceneRequest], settings: Sequence[float], make: Callable[[float], Balancer]
) -> float:
    return min(settings, key=lambda setting: run(scene, requests, "", 0, make(setting)).mean_ms)
