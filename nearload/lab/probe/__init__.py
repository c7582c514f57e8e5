"""`nearload probe`: checks the model's assumption that the round trip to a peer does not depend on traffic.

It repeats the experiment in the paper's appendix. `measuring.py` takes the samples, and `analysis.py` tests them.
"""
