"""A decentralised, delay-aware HTTP load balancer."""
