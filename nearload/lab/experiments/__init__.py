"""The numerical experiments of the paper (Skowron and Rzadca, arXiv 1212.0421), and benchmarks of the offline solvers.

`nearload experiment` and `nearload bench solve` run them. No daemon or simulated network takes part.
"""
