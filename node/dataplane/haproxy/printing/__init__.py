"""The sections of HAProxy's configuration. `render.py` joins them, and `layout.py` draws them."""
