"""The data planes, which carry the requests: the built-in forwarder, and HAProxy. Each implements `contract.py`."""
