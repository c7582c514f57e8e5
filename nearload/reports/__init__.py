"""What the commands show: the result of `nearload solve`, a daemon's status, and shared formatting for terminals."""
