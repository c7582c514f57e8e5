"""MinE between live sites. `core.Coordinator` is the way in; docs/protocol.md states the invariants."""
