"""Synthetic HTTP traffic for the demo, the benchmarks and the tests.

`backend.py` is the sample backend (`nearload backend`), and `load.py` is the load generator (`nearload load`).
"""
