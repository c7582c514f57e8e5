"""`nearload deploy`: installs and upgrades sites on SSH hosts, as an inventory file describes them.

- `inventory.py` reads that file and derives each site's config.
- `release.py` builds what the hosts get: a wheel and systemd units.
- `rollout.py` orders the work across hosts, and `host.py` does each phase of it on one host.
- `remote.py` and `host_keys.py` are the SSH layer, on pyinfra.
- `on_host/` is uploaded to each host and runs there.
"""
