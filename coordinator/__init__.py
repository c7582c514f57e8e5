"""The mathematics and the pair protocol. No I/O and no clock. Internal: the public API is `nearload`."""
