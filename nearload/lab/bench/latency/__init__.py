"""Latency beside other balancers: scenes, their request-level simulation, and the same on real processes."""
