"""Where the copies of one replicated request go."""

from collections.abc import Mapping


def place(shares: Mapping[str, float], copies: int, draw: float) -> list[str]:
    """`copies` distinct sites, each chosen with probability copies × share, from one uniform draw in [0, 1).

    This is systematic sampling: the shares lie end to end, and `copies` evenly spaced points fall on them. A share
    above 1 / copies counts as certain. With too few positive shares, all of their sites are returned.
    """
    rest = {site: share for site, share in shares.items() if share > 0}
    if len(rest) <= copies:
        return list(rest)
    chosen: list[str] = []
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
