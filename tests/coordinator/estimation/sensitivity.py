"""Halves and doubles each constant of the estimator: `python -m tests.coordinator.estimation.sensitivity`."""

import statistics

from coordinator.estimation import meter, overload, running_mean, service_log, shape
from coordinator.model import server
from nearload.lab.bench.latency.daemons import NearloadPolicy
from nearload.lab.bench.latency.scenes import Topology, make_scene
from nearload.lab.bench.latency.simulation import run

MODULES = (meter, overload, running_mean, service_log, shape, server)
WIRE_LIMITS = {"MIN_SERVICE_MS", "MAX_SERVICE_MS", "MAX_CONCURRENCY", "MAX_BATCH"}
SCENES = [
    ("hot-region", 4, 100, 25, "pool", "poisson"),
    ("calm", 4, 100, 40, "pool", "bursts"),
    ("one-hot", 4, 100, 20, "cores", "poisson"),
    ("one-hot", 32, 1000, 50, "batching", "poisson"),
    ("new-mix", 16, 500, 20, "unlimited", "poisson"),
]


def means_ms():
    for name, workers, work_ms, seconds, backend, pattern in SCENES:
        topology = Topology("abc", [workers] * 3, [[0, 25, 70], [25, 0, 55], [70, 55, 0]])
        scene = make_scene(name, topology, work_ms, "exponential", 200 * seconds, 800 * seconds, None, backend, pattern)
        yield run(scene, scene.requests(5), NearloadPolicy("adaptive", 5)).mean_ms


def assign(name, value):
    for module in MODULES:
        if hasattr(module, name):
            setattr(module, name, value)


if __name__ == "__main__":
    usual_ms = list(means_ms())
    constants = {
        name: value
        for module in MODULES
        for name, value in vars(module).items()
        if name.isupper() and name[0] != "_" and name not in WIRE_LIMITS and isinstance(value, int | float)
    }
    print("Mean latency over that with the usual value: the geometric mean over the scenes, and the worst.")
    for name, value in constants.items():
        cells = []
        for factor in (0.5, 2):
            assign(name, 1 - (1 - value) * factor if name == "SETTLED" else type(value)(value * factor))
            ratios = [new / old for new, old in zip(means_ms(), usual_ms, strict=True)]
            cells.append(f"× {factor}: {statistics.geometric_mean(ratios):.3f}, {max(ratios):.3f}")
        assign(name, value)
        print(f"{name:20}", *cells, sep="   ", flush=True)
