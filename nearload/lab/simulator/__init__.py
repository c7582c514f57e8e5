"""A deterministic simulator of the control plane: the daemon's own code, on virtual time and a faulty network.

No requests are simulated one by one. Start at `world.py`.
"""
