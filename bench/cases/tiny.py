"""`lambda x: x * 2` on two cores, in calls/s, as a user would first write it. The argument names the contender."""

import sys
import time
from collections.abc import Callable

Map = Callable[[list[int]], list[int]]


def burla() -> tuple[Map, int]:
    from burla_node import remote_parallel_map

    return lambda inputs: remote_parallel_map(lambda x: x * 2, inputs), 1_000_000


def dask() -> tuple[Map, int]:
    from distributed import Client

    client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    return lambda inputs: client.gather(client.map(lambda x: x * 2, inputs)), 10_000


def ray() -> tuple[Map, int]:
    import ray

    ray.init(num_cpus=2, include_dashboard=False, _node_ip_address="127.0.0.1", log_to_driver=False)
    double = ray.remote(lambda x: x * 2)
    return lambda inputs: ray.get([double.remote(x) for x in inputs]), 20_000


if __name__ == "__main__":
    run, count = {"burla": burla, "dask": dask, "ray": ray}[sys.argv[1]]()
    run(list(range(-500, 0)))
    inputs = list(range(count))
    started = time.perf_counter()
    results = run(inputs)
    seconds = time.perf_counter() - started
    assert results == [x * 2 for x in inputs]
    print(count / seconds)
