"""Benchmarks of real daemons beside other proxies."""
