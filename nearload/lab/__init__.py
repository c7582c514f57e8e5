"""The demo, simulators, experiments and benchmarks. Internal: use them through the command line."""
