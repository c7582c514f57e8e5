"""Uses one object of each offered class, and prints the results as JSON. It runs on every release.

pickles.py FILE EXAMPLES    makes the objects from the files in that folder, and pickles them into FILE
pickles.py FILE             loads them from FILE
"""

import json
import pickle
import sys
from pathlib import Path

import nearload


def make(examples):
    problem = nearload.read_problem(examples / "latency.csv", examples / "sites.csv")
    solution = nearload.solve(problem)
    task = nearload.Task("render", problem.names[0], 3.0)
    objects = {
        "Assignment": nearload.assign_tasks(solution, [task]),
        "Latency": nearload.read_latency(examples / "latency.csv"),
        "LinearCost": nearload.LinearCost(0.5),
        "Problem": problem,
        "QueueCost": nearload.QueueCost(50, 4),
        # Not the one above, which has cached some results that should be computed after loading.
        "Solution": nearload.solve(nearload.read_problem(examples / "latency.csv", examples / "sites-linear.csv")),
        "Task": task,
        "UserError": nearload.UserError("a message"),
    }
    if hasattr(nearload, "InputWarning"):  # from 0.2 on
        objects["InputWarning"] = nearload.InputWarning("a message")
    assert objects.keys() == {name for name in nearload.__all__ if isinstance(getattr(nearload, name), type)}
    return objects


def use(objects):
    assert all(type(value) is getattr(nearload, name) for name, value in objects.items())
    solution, assignment, latency = objects["Solution"], objects["Assignment"], objects["Latency"]
    return {
        "assignment": [assignment.sites, assignment.error, assignment.proven],
        "latency": [latency[0], latency[1].tolist()],
        # The second load is past the queue's capacity.
        "costs": [objects[name].curve(load) for name in ("LinearCost", "QueueCost") for load in (0.05, 0.1)],
        "problem": [objects["Problem"].names, nearload.solve(objects["Problem"]).total_cost],
        "solution": {
            "fractions": solution.fractions.tolist(),
            "gap": solution.gap,
            "latency_ms": solution.latency_ms.tolist(),
            "method": solution.method,
        },
        "task": objects["Task"]._asdict(),
        "error": str(objects["UserError"]),
    }


if __name__ == "__main__":
    file = Path(sys.argv[1])
    if sys.argv[2:]:
        file.write_bytes(pickle.dumps(make(Path(sys.argv[2]))))
    print(json.dumps(use(pickle.loads(file.read_bytes()))))
