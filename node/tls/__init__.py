"""Mutual TLS between sites. `credentials.py` is the entry point; TLS towards users and backends is the data plane's."""
