"""The daemon's own control plane and codec, on virtual time and a faulty network."""
