import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from burla_node import remote_parallel_map

SCALE = 10


def trace(n):
    return int(np.eye(n).trace()) * SCALE


def traces(method):
    context = multiprocessing.get_context(method)
    with ProcessPoolExecutor(1, mp_context=context) as executor:
        first = executor.submit(trace, 1).result()
    with context.Pool(1) as pool:
        return [first, *pool.map(trace, [2, 3])]


if __name__ == "__main__":
    print(remote_parallel_map(traces, ["spawn", "forkserver"], timeout=60))
