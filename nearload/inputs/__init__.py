"""Readers for the files that `nearload solve` and the lab commands take: round trips, sites, tasks and traces.

The files come from spreadsheets, ping tools and web pages, so the readers infer the format. Where they have to guess
they warn, and where a guess could be badly wrong they refuse. docs/reference/solve.md lists what they accept.

- `latency.py` and `sites.py` are the entry points, and `reading.py` has the options that they share.
- `matrix_text.py`, `matrix_json.py` and `pairs.py` each parse one form of latency file into `matrix.py`'s `Matrix`.
- `records.py` reads tables with named columns, and `timestamps.py` a column of timestamps.
- `table.py` splits text into cells and parses numbers, and `headers.py` finds the units in column headers.
"""
