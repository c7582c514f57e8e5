"""`nearload demo`: a tour of real daemons on one machine."""
