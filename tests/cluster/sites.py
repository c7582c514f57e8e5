"""Sites and traffic that several tests of real daemons share.

These tests assert only what a slow machine cannot change. The work is long beside the delays of a daemon that is short
of processor time. Shares, latency and times to converge are asserted on virtual time, in `test_simulated.py`.
"""

from nearload.lab.rig.cluster import SiteSpec
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule

WORKERS, WORK_MS = 4, 200  # so a site serves 20 requests a second
HOT_RATE = 27
NEAR_AND_FAR = [[0, 12, 320], [12, 0, 320], [320, 320, 0]]
LONGEST_S = 100
PATIENT = {"timeouts": {"queue_s": 60}}
"""With this config, a site that is slow to spill queues its excess and does not refuse it."""


def site(name, **config):
    backend = BackendSettings(workers=WORKERS, work_ms=WORK_MS, distribution="constant")
    return SiteSpec(name, backend, config=PATIENT | config)


def three(hot=None, near=None, far=None):
    return [site("hot", **hot or {}), site("near", **near or {}), site("far", **far or {})]


def reconfigure(site, changes):
    """Rewrites the site's config, and waits until its daemon has reloaded it."""
    reloads = site.log().count("reloaded")
    site.configure(changes)
    site.reload()
    site.process.wait_for(lambda: site.log().count("reloaded") > reloads)


def arrivals(cluster, rates, **options):
    """Evenly spaced requests, at a rate a second for each named site."""
    by_url = {cluster[name].url: rate for name, rate in rates.items()}
    return schedule([Phase(LONGEST_S, by_url)], poisson=False, **options)


def traffic(cluster, rates, **options):
    """A context manager that sends those requests until its block ends."""
    return Load(arrivals(cluster, rates, **options))


def wait_served(cluster, load, name, count=3):
    """Waits until the named site has served `count` of the requests that are sent from now on."""
    since_s = load.elapsed_s
    cluster.wait_until(
        lambda: sum(record.site == name and record.at_s > since_s for record in list(load.records)) >= count,
        what=f"{name} to serve {count} requests",
    )
