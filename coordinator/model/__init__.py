"""The mathematics: what load costs, and the best way for one origin or two servers to share it."""
