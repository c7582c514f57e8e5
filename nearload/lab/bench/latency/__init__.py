"""The latency benchmarks, which play the same requests through nearload and through other balancers.

`scenes.py` defines the requests. `simulation.py` plays them on virtual time (`nearload bench scenes`), and `live.py` on
real processes (`nearload bench latency`). Both produce the figures in `results.py`, which `report.py` prints.
"""
