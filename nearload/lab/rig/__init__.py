"""Real processes on one machine, with emulated distances between them."""
