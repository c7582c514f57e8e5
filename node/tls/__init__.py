"""Mutual TLS between sites."""
