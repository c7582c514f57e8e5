"""Runs real daemons and sample backends on one machine, with emulated network delay between them.

The demo, the benchmarks and the tests use it. Start at `cluster.py`.
"""
