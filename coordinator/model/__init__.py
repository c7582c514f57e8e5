"""The mathematics that the daemon and the offline solvers share: what load costs, and how best to divide it.

"The paper" is Skowron and Rzadca, "Network delay-aware load balancing in selfish and cooperative distributed systems"
(arXiv 1212.0421). docs/internals/paper.md maps its sections to the code.
"""
