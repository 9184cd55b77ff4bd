"""pandas_map.py burla|joblib ROUNDS: the ms that a script's later maps take, when their function uses pandas."""

import json
import statistics
import sys
import time
from collections.abc import Callable

import pandas as pd

INPUTS = list(range(1, 9))
MAPS_IN_A_ROUND = 10


def total(count: int) -> int:
    return int(pd.DataFrame({"x": range(count)})["x"].sum())


def burla() -> Callable[[], list[int]]:
    from burla_node import remote_parallel_map

    return lambda: remote_parallel_map(total, INPUTS)


def joblib() -> Callable[[], list[int]]:
    from joblib import Parallel, delayed

    return lambda: Parallel(n_jobs=2)(delayed(total)(count) for count in INPUTS)


def ms_of(run: Callable[[], list[int]]) -> float:
    started = time.perf_counter()
    results = run()
    ms = (time.perf_counter() - started) * 1000
    assert results == [sum(range(count)) for count in INPUTS]
    return ms


if __name__ == "__main__":
    run = {"burla": burla, "joblib": joblib}[sys.argv[1]]()
    ms_of(run)
    rounds = [statistics.median(ms_of(run) for _ in range(MAPS_IN_A_ROUND)) for _ in range(int(sys.argv[2]))]
    print(json.dumps({"": rounds}))
