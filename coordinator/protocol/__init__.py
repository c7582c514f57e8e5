"""MinE between live sites. `core.Coordinator` is the way in; docs/internals/protocol.md states the invariants."""
