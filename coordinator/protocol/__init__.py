"""MinE between live sites: pairs of sites repeatedly share their load anew, until no pair can lower the total delay.

`core.Coordinator` is the entry point. docs/internals/protocol.md states the invariants.
"""
