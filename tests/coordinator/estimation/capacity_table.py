"""Prints the table of docs/routing.md: `python -m tests.coordinator.estimation.capacity_table`."""

import statistics

from tests.coordinator.estimation.rig import Cores, Pool, Rig

SEEDS = range(100, 110)
BACKENDS = [
    (Pool, 4, 50, "constant"),
    (Pool, 4, 50, "exponential"),
    (Pool, 8, 50, "heavy"),
    (Pool, 64, 200, "exponential"),
    (Pool, 200, 500, "constant"),
    (Cores, 4, 50, "exponential"),
    (Cores, 16, 100, "constant"),
]


def cell(rigs, workers):
    for rig in rigs:
        rig.backend.workers = workers
    throughput = statistics.fmean(rig.offer(1.5 * workers, 10) / workers for rig in rigs)
    return f"{sum(abs(rig.estimate.concurrency / workers - 1) <= 0.25 for rig in rigs)}, {throughput:.0%}"


if __name__ == "__main__":
    print("| Backend | Cold | Doubled | Halved |\n|---|--:|--:|--:|")
    for kind, workers, work_ms, distribution in BACKENDS:
        rigs = [Rig(kind(workers), work_ms, distribution, seed) for seed in SEEDS]
        name = f"{workers} {'workers' if kind is Pool else 'shared cores'}, {work_ms} ms {distribution}"
        print("|", " | ".join([name, *(cell(rigs, count) for count in (workers, 2 * workers, workers))]), "|")
