"""peers.py CONTENDER WORK ROUNDS: the works of works.js for Ray, Dask and our Python package.

Prints each round's figure, with a task per input and batched by hand. Every result is checked.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

Function = Callable[[Any], Any]
Map = Callable[[list[Any]], list[Any]]


def burn(seconds: float) -> Function:
    def busy(x: int) -> int:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            sum(range(200))
        return x * 2

    return busy


def skewed(x: int) -> int:
    if x < 0 or 5000 <= x < 5016:
        time.sleep(0.2 if x < 0 else 1)
    return x * 2


@dataclass
class Work:
    function: Function
    count: int
    #: The count with a task per input, where the whole would take minutes.
    per_task: int
    batch: int
    figure: Callable[[int, float], float] = lambda count, seconds: count / seconds
    slots: int = 2
    repeats: int = 1


WORKS = {
    "tiny": Work(lambda x: x * 2, 1_000_000, 2000, 10_000),
    "three": Work(lambda x: x * 2, 3, 3, 3, lambda _, seconds: seconds * 1000, repeats=40),
    "1ms": Work(burn(0.001), 4000, 2000, 100),
    "100ms": Work(burn(0.1), 40, 40, 5),
    "skewed": Work(skewed, 10_000, 10_000, 100, lambda _, seconds: seconds, slots=8),
    "bulk": Work(lambda data: data, 200, 200, 10, lambda count, seconds: 2 * count / seconds),
}

#: What a new script does on the running cluster, whose address is its argument.
SCRIPTS = {
    "dask": "from distributed import Client; c = Client(sys.argv[1]); "
    "print(c.gather(c.map(lambda x: x * 2, [1, 2, 3])))",
    "ray": "import ray; ray.init(sys.argv[1], _node_ip_address='127.0.0.1'); f = ray.remote(lambda x: x * 2); "
    "print(ray.get([f.remote(x) for x in [1, 2, 3]]))",
}


def burla(_slots: int) -> tuple[Callable[[Function], Map], str]:
    from burla_node import remote_parallel_map

    return lambda function: lambda inputs: remote_parallel_map(function, inputs), ""


def dask(slots: int) -> tuple[Callable[[Function], Map], str]:
    from distributed import Client

    client = Client(n_workers=2, threads_per_worker=slots // 2, host="127.0.0.1", dashboard_address=None)
    # Without `pure`, Dask may answer a repeated map from memory.
    return (
        lambda function: lambda inputs: client.gather(client.map(function, inputs, pure=False)),
        client.scheduler.address,
    )


def ray(slots: int) -> tuple[Callable[[Function], Map], str]:
    import ray

    context = ray.init(num_cpus=slots, include_dashboard=False, _node_ip_address="127.0.0.1", log_to_driver=False)

    def map_of(function: Function) -> Map:
        task = ray.remote(function)
        return lambda inputs: ray.get([task.remote(x) for x in inputs])

    return map_of, context.address_info["gcs_address"]


def in_batches(map_of: Callable[[Function], Map], function: Function, size: int) -> Map:
    run = map_of(lambda batch: SimpleNamespace(results=[function(x) for x in batch.inputs]))

    def batched(inputs: list[Any]) -> list[Any]:
        # Dask would look at each element of a plain list, both ways, which takes many times as long.
        batches = [SimpleNamespace(inputs=inputs[at : at + size]) for at in range(0, len(inputs), size)]
        return [y for ys in run(batches) for y in ys.results]

    return batched


def measure(name: str, run: Map, count: int) -> float:
    work = WORKS[name]
    inputs: list[Any] = [os.urandom(1_000_000) for _ in range(count)] if name == "bulk" else list(range(count))
    times = []
    for _ in range(work.repeats):
        started = time.perf_counter()
        results = run(inputs)
        times.append(time.perf_counter() - started)
        assert results == (inputs if name == "bulk" else [x * 2 for x in inputs])
    return work.figure(count, statistics.median(times))


def time_script(contender: str, address: str) -> float:
    started = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", f"import sys; {SCRIPTS[contender]}", address], text=True)
    assert "[2, 4, 6]" in printed
    return time.perf_counter() - started


def main(contender: str, name: str, rounds: int) -> dict[str, list[float]]:
    work = WORKS.get(name, WORKS["three"])
    map_of, address = {"burla": burla, "dask": dask, "ray": ray}[contender](work.slots)
    each = map_of(work.function)
    for _ in range(work.repeats):
        each(list(range(-(3 if name == "three" else 32), 0)))
    if name == "script":
        return {"": [time_script(contender, address) for _ in range(rounds)]}
    if contender == "burla":
        return {"": [measure(name, each, work.count) for _ in range(rounds)]}
    batched = in_batches(map_of, work.function, work.batch)
    # A round of the skewed work takes them 15 to 40 s either way, and hardly varies.
    times = range(1 if name == "skewed" else rounds)
    return {
        "a task per input": [measure(name, each, work.per_task) for _ in times],
        "batched by hand": [measure(name, batched, work.count) for _ in times],
    }


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
