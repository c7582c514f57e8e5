"""`nearload bench forward`: the built-in forwarder's request rate, latency and memory, beside other proxies.

`rates.py` and `memory.py` are the benchmarks, `contenders.py` starts the proxies, and `load_tools.py` loads them.
"""
