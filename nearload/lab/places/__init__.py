"""Where the sites of the demo and of the benchmarks are, and the round trips between them."""
