"""Readers for the files that describe a problem: round trips, sites and tasks."""
