"""Tools that exercise nearload: the demo, the simulators, the paper's experiments, the benchmarks and the test rig.

They are internal, and are offered only through the command line. The daemon does not depend on them.
"""
