"""Chooses the sites that the demo or a benchmark runs, from a latency file or from five built-in cities."""

import math
from collections.abc import Sequence
from pathlib import Path

from nearload.inputs.latency import complete, read_matrix
from nearload.inputs.matrix import suggestion
from nearload.inputs.reading import ReadOptions
from nearload.inputs.table import name_key
from node.errors import UserError

# Latitude and longitude in degrees.
CITIES = {
    "warsaw": (52.23, 21.01),
    "frankfurt": (50.11, 8.68),
    "london": (51.51, -0.13),
    "new-york": (40.71, -74.01),
    "chicago": (41.88, -87.63),
}
EARTH_RADIUS_KM = 6371
FIBRE_KM_PER_MS = 200  # about two thirds of the speed of light in a vacuum
DETOUR = 1.4  # the length of a cable route over that of the great circle


def round_trip_ms(one: str, other: str) -> float:
    """Estimate the round trip between two built-in cities from their distance, by the haversine formula."""
    north, east = map(math.radians, CITIES[one])
    other_north, other_east = map(math.radians, CITIES[other])
    haversine = (
        math.sin((north - other_north) / 2) ** 2
        + math.cos(north) * math.cos(other_north) * math.sin((east - other_east) / 2) ** 2
    )
    distance_km = 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(haversine))
    return 2 * distance_km * DETOUR / FIBRE_KM_PER_MS


def choose_sites(
    path: Path | None, reading: ReadOptions, chosen: Sequence[str], most: int
) -> tuple[list[str], list[list[float]]]:
    """Return the names of 2 to `most` sites, and the matrix of their round trips in ms.

    The sites come from the file at `path`, or else from `CITIES`. If `chosen` is empty, the first five are taken.
    A pair that the file lacks gets the length of the shortest path through other sites.
    """
    matrix = read_matrix(path, reading) if path else None
    source = path or "the built-in list"
    known = list(matrix.names or (f"site-{row + 1}" for row in range(len(matrix.values)))) if matrix else list(CITIES)
    row_of = {name_key(name): row for row, name in enumerate(known)}
    if unknown := [name for name in chosen if name_key(name) not in row_of]:
        raise UserError(f"--site: {source} has no site {unknown[0]!r}{suggestion(unknown[0], known)}")
    rows = list(dict.fromkeys(row_of[name_key(name)] for name in chosen or known[: len(CITIES)]))
    if not 2 <= len(rows) <= most:
        raise UserError(f"{source}: a run has 2 to {most} sites, not {len(rows)}")
    names = [known[row] for row in rows]
    if matrix:
        return names, complete(matrix, rows, names, fill_missing=True).tolist()
    return names, [[round_trip_ms(one, other) for other in names] for one in names]
