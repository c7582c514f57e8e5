"""A site's control plane, without I/O."""
