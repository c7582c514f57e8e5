"""The sites that the demo or a benchmark runs, and the round trips between them."""

from collections.abc import Sequence
from pathlib import Path

from nearload.inputs.latency import complete, read_matrix
from nearload.inputs.matrix import suggestion
from nearload.inputs.reading import Reading
from nearload.inputs.table import name_key
from nearload.lab.places.cities import CITIES, round_trip_ms
from node.errors import UserError


def choose_sites(
    path: Path | None, reading: Reading, chosen: Sequence[str], most: int
) -> tuple[list[str], list[list[float]]]:
    """Without a file, the built-in cities. Without a choice, the first sites. Missing pairs take shortest paths."""
    matrix, source = read_matrix(path, reading) if path else None, path or "the built-in list"
    known = list(matrix.names or (f"site-{row + 1}" for row in range(len(matrix.values)))) if matrix else list(CITIES)
    row_of = {name_key(name): row for row, name in enumerate(known)}
    if strangers := [name for name in chosen if name_key(name) not in row_of]:
        raise UserError(f"--site: {source} has no site {strangers[0]!r}{suggestion(strangers[0], known)}")
    rows = list(dict.fromkeys(row_of[name_key(name)] for name in chosen or known[: len(CITIES)]))
    if not 2 <= len(rows) <= most:
        raise UserError(f"{source}: a run has 2 to {most} sites, not {len(rows)}")
    names = [known[row] for row in rows]
    if matrix:
        return names, complete(matrix, rows, names, fill_missing=True).tolist()
    return names, [[round_trip_ms(one, other) for other in names] for one in names]
