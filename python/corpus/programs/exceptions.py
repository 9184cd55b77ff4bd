import numpy as np

from burla_node import remote_parallel_map


class Diverged(RuntimeError):
    pass


def solve(case):
    if case == "singular":
        return np.linalg.inv(np.zeros((2, 2)))
    if case == "unstable":
        raise Diverged("at step", 12)
    return next(step for step in range(3) if step > 5)


for case in ["singular", "unstable", "exhausted"]:
    try:
        remote_parallel_map(solve, [case])
    except (np.linalg.LinAlgError, Diverged, StopIteration) as error:
        print(type(error).__name__, error.args)
