"""The demo's default sites, and round trips from their distance."""

import math

# Latitude and longitude in degrees.
CITIES = {
    "warsaw": (52.23, 21.01),
    "frankfurt": (50.11, 8.68),
    "london": (51.51, -0.13),
    "new-york": (40.71, -74.01),
    "chicago": (41.88, -87.63),
}
EARTH_RADIUS_KM = 6371
FIBRE_KM_PER_MS = 200
DETOUR = 1.4  # cables do not follow great circles


def round_trip_ms(one: str, other: str) -> float:
    (north, east), (other_north, other_east) = (map(math.radians, CITIES[city]) for city in (one, other))
    haversine = (
        math.sin((north - other_north) / 2) ** 2
        + math.cos(north) * math.cos(other_north) * math.sin((east - other_east) / 2) ** 2
    )
    distance_km = 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(haversine))
    return 2 * distance_km * DETOUR / FIBRE_KM_PER_MS
