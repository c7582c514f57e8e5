"""`nearload bench forward`: rate and memory beside other proxies."""
