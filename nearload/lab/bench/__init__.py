"""Benchmarks beside HAProxy, nginx and Envoy: `latency/` for routing, and `forward/` for speed and memory."""
