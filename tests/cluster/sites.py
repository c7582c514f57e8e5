"""Sites and traffic that several live tests share. A site serves 80 requests a second."""

from nearload.lab.rig.cluster import SiteSpec
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule

NEAR_AND_FAR = [[0, 12, 160], [12, 0, 160], [160, 160, 0]]
LONGEST_S = 100


def site(name, **config):
    return SiteSpec(name, BackendSettings(workers=4, work_ms=50, distribution="constant"), config=config)


def three(hot=None, near=None):
    return [site("hot", **hot or {}), site("near", **near or {}), site("far")]


def arrivals(cluster, rates, **options):
    return schedule([Phase(LONGEST_S, {cluster[name].url: rate for name, rate in rates.items()})], **options)


def traffic(cluster, rates, **options):
    """Requests until the block ends."""
    return Load(arrivals(cluster, rates, **options))


def run_on(cluster, load, seconds):
    """Lets the traffic run, and returns the span on its clock."""
    since_s = load.elapsed_s
    cluster.wait_until(lambda: load.elapsed_s > since_s + seconds, seconds + 5)
    return since_s, load.elapsed_s
