"""Membership, load reports and round trips. No I/O and no clock. Internal: the public API is `nearload`."""
