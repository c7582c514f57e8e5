"""What the daemon needs of its operating system: signals, sockets, threads, limits, the clock and the log."""
