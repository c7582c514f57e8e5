"""HTTP/1.0 and HTTP/1.1. A connection carries one stream at a time, so one object is both."""
