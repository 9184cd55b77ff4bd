"""python_calls.py CONTENDER remote|submit ROUNDS: single calls from Python, one after another or all at once."""

import json
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor

CALLS_IN_A_ROW, WARM_UP_CALLS = 2000, 1000
SUBMITS = 10_000


def double(x: int) -> int:
    return x * 2


def remote_of(contender: str) -> Callable[[int], int]:
    if contender == "burla":
        import burla_node

        return burla_node.App().function()(double).remote
    import ray

    @ray.remote
    class Doubler:
        def double(self, x: int) -> int:
            return x * 2

    ray.init(num_cpus=2, include_dashboard=False, _node_ip_address="127.0.0.1", log_to_driver=False)
    actor = Doubler.remote()
    return lambda x: ray.get(actor.double.remote(x))


def executor_of(contender: str) -> Executor:
    if contender == "burla":
        import burla_node

        return burla_node.Executor()
    from distributed import Client

    # Without `pure`, Dask may answer a repeated call from memory.
    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None).get_executor(pure=False)


def ms_per_call(call: Callable[[int], int], count: int) -> float:
    started = time.perf_counter()
    for x in range(count):
        assert call(x) == x * 2
    return (time.perf_counter() - started) * 1000 / count


def calls_per_second(executor: Executor, count: int) -> float:
    started = time.perf_counter()
    futures = [executor.submit(double, x) for x in range(count)]
    assert [future.result() for future in futures] == [x * 2 for x in range(count)]
    return count / (time.perf_counter() - started)


def main(contender: str, work: str, rounds: int) -> list[float]:
    if work == "remote":
        call = remote_of(contender)
        ms_per_call(call, WARM_UP_CALLS)
        return [ms_per_call(call, CALLS_IN_A_ROW) for _ in range(rounds)]
    with executor_of(contender) as executor:
        calls_per_second(executor, 100)
        return [calls_per_second(executor, SUBMITS) for _ in range(rounds)]


if __name__ == "__main__":
    print(json.dumps({"": main(sys.argv[1], sys.argv[2], int(sys.argv[3]))}))
