"""Round trips for a simulated cluster."""

import random

import numpy as np

from coordinator.model.arrays import Floats

WORLD_WIDTH_MS = 200


def pick_network(sites: int, measured: Floats | None, rng: random.Random) -> Floats:
    """Some of the measured sites, or random points on a plane. A probe times both ways, so it is symmetric."""
    if measured is None:
        points = np.array([[rng.uniform(0, WORLD_WIDTH_MS) for _ in "xy"] for _ in range(sites)])
        return np.asarray(np.linalg.norm(points[:, None] - points[None], axis=2))
    chosen = rng.sample(range(len(measured)), sites)
    matrix = measured[np.ix_(chosen, chosen)]
    return np.asarray((matrix + matrix.T) / 2)
