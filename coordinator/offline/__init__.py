"""Solvers that see the whole problem at once, behind `nearload solve` and the Python API.

They need SciPy and Clarabel, which are slow to load, so the daemon never imports them. `problem.py` states the problem.
"""
