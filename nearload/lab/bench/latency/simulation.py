"""The entry points of the latency simulation: play a scene through one balancer, or through all of them.

`nearload bench scenes` calls `simulate`. The live benchmark calls `run`, to tune the other proxies.
"""

from collections.abc import Iterator, Sequence

from nearload.lab.bench.latency.baselines import baselines
from nearload.lab.bench.latency.conversations import AffinityDaemon, CachingSite, hashing_baselines
from nearload.lab.bench.latency.daemons import DaemonModel, NearloadPolicy
from nearload.lab.bench.latency.engine import Policy, SiteModel, play
from nearload.lab.bench.latency.results import ADAPTIVE, FRACTIONS, STEERED, LatencyResult, result_of
from nearload.lab.bench.latency.scenes import CONVERSATIONS, Scene, SceneRequest
from nearload.lab.bench.latency.steered import SteeringDaemon


def simulate(scene: Scene, seed: int, fractions: bool = True, steered: bool = False) -> Iterator[LatencyResult]:
    """Yield a result for each baseline and each mode of nearload, all on the same requests.

    A baseline with several settings runs in each of them, and the best in hindsight counts.
    """
    requests = scene.requests(seed)
    has_keys = scene.name in CONVERSATIONS
    daemon_class = AffinityDaemon if has_keys else DaemonModel
    contenders = baselines(seed)
    if has_keys:
        contenders["hash"] = hashing_baselines()
    if fractions:
        contenders[FRACTIONS] = [NearloadPolicy("relieved", seed, daemon_class)]
    if steered and not has_keys:
        contenders[STEERED] = [NearloadPolicy("adaptive", seed, SteeringDaemon)]
    contenders[ADAPTIVE] = [NearloadPolicy("adaptive", seed, daemon_class)]
    for name, variants in contenders.items():
        results = (run(scene, requests, balancer, name, seed) for balancer in variants)
        yield min(results, key=lambda result: result.mean_ms)


def run(
    scene: Scene, requests: Sequence[SceneRequest], balancer: Policy, name: str = "", seed: int = 0
) -> LatencyResult:
    """Play `requests` through one balancer. `name` and `seed` only label the result."""
    site_class = CachingSite if scene.name in CONVERSATIONS else SiteModel
    return result_of(scene, name, seed, play(scene, requests, balancer, site_class))
