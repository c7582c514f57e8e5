"""Times one solve for `queue_speed.py`: `python timed_solve.py INSTANCE.npz METHOD LIMIT_SECONDS`.

It prints the fields of `SolverRun` as a JSON list, or `null` if the limit on processor time is reached. It imports only
the public API, so that it runs on any revision of nearload.
"""

import json
import resource
import signal
import sys
import time
from typing import Any

import numpy as np

import nearload


def _time_out(*_: object) -> None:
    raise TimeoutError


def main(path: str, method: Any, limit_s: str) -> None:
    with np.load(path) as instance:
        costs = list(map(nearload.QueueCost, instance["service_ms"].tolist(), instance["workers"].tolist()))
        problem = nearload.Problem(instance["round_trips"], instance["demand"], costs)
    solve = nearload.solve  # importing the solvers is no part of the time
    signal.signal(signal.SIGPROF, _time_out)
    signal.setitimer(signal.ITIMER_PROF, float(limit_s))
    start = time.process_time()
    try:
        solution = solve(problem, method)
    except TimeoutError:
        print("null")
        return
    seconds = time.process_time() - start
    signal.setitimer(signal.ITIMER_PROF, 0)
    mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    residual = solution.regret() if method == "selfish" else solution.gap
    print(json.dumps([seconds, solution.iterations, residual, solution.total_cost, mib]))


if __name__ == "__main__":
    main(*sys.argv[1:])
