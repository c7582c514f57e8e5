"""Solvers that see the whole problem at once. They use SciPy and Clarabel, so the daemon never imports them."""
