"""The daemon. Internal: the public API is `nearload`."""
