"""Decides which requests run at which site: the cost models, the solvers, the peer protocol and the router.

Nothing here does I/O or reads a clock; callers pass the time in. The package is internal, and `nearload` exports the
public API.
"""
