"""`nearload demo`: real daemons on one machine share a moving load. `script.py` runs it, and `view.py` draws it."""
