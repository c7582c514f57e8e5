"""The frontends and backends of HAProxy's configuration, which `render.py` joins and `layout.py` draws.

Each function yields lines of the configuration. A yielded line that starts with "#" is a comment for its reader, and
explains the rules that follow. `layout.py` also translates the names of the variables and ACLs.
"""
