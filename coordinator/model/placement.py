"""Chooses the sites that run the copies of one replicated request (Section VII of the paper)."""

from collections.abc import Mapping


def place(shares: Mapping[str, float], copies: int, draw: float) -> list[str]:
    """Return `copies` distinct sites, each chosen with probability `copies` × its share.

    This is systematic sampling: the shares are laid end to end, and `copies` evenly spaced points fall on them, the
    first at an offset given by `draw`, which is uniform in [0, 1). A site with a share above 1 / `copies` is always
    chosen. If too few sites have a positive share, all of those are returned.
    """
    rest = {site: share for site, share in shares.items() if share > 0}
    if len(rest) <= copies:
        return list(rest)
    chosen: list[str] = []
    # Two points could fall on a share that is longer than the spacing, so such sites are taken out first.
    while len(chosen) < copies:
        spacing = sum(rest.values()) / (copies - len(chosen))
        largest = max(rest, key=rest.__getitem__)
        if rest[largest] < spacing:
            break
        chosen.append(largest)
        del rest[largest]
    else:
        return chosen
    point = draw * spacing
    for passed, (site, share) in enumerate(rest.items()):
        point -= share
        # The second test only acts when rounding has pushed a point past the end.
        if point < 0 or len(rest) - passed == copies - len(chosen):
            chosen.append(site)
            if len(chosen) == copies:
                break
            point += spacing
    return chosen
