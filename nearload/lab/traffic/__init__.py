"""The sample backend and the load generator."""
