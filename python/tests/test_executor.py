"""`Executor` and the joblib back end, driven by code that has never heard of us."""

import asyncio
import functools
import os
import signal
import sys
import threading
import time
from concurrent import futures

import pytest
from lab import is_alive, until

from burla_node import Executor, NoCapacityError, SerializationError, WorkerCrashError


@pytest.fixture
def executor(mesh):
    return functools.partial(Executor, api_key=mesh.token)


def wait_for(path):
    while not os.path.exists(path):
        time.sleep(0.01)
    return "opened"


def test_futures_have_results_exceptions_and_callbacks(executor):
    with executor() as pool:
        assert isinstance(pool, futures.Executor)
        calls = [pool.submit(pow, 2, n) for n in range(3000)]
        closures = [pool.submit(lambda n=n: -n) for n in range(3)]
        failed, crashed = pool.submit(int, "x", base=10), pool.submit(os._exit, 1)
        unsendable, later = pool.submit(len, threading.Lock()), futures.Future()
        calls[1].add_done_callback(lambda done: later.set_result(pool.submit(abs, -done.result())))
        assert later.result().result() == 2
    assert [one.result(0) for one in calls] == [2**n for n in range(3000)]
    assert [one.result(0) for one in closures] == [0, -1, -2]
    errors = [type(one.exception(0)) for one in (failed, crashed, unsendable)]
    assert errors == [ValueError, WorkerCrashError, SerializationError]
    with pytest.raises(RuntimeError, match="after shutdown"):
        pool.submit(abs, 1)


def test_a_call_that_waits_can_be_cancelled_and_never_runs(executor, tmp_path):
    with executor(max_workers=1) as pool:
        assert list(pool.map(abs, range(200))) == list(range(200))
        first = pool.submit(wait_for, tmp_path / "gate")
        second, third = pool.submit((tmp_path / "second").touch), pool.submit(abs, -3)
        until(first.running)
        assert (first.cancel(), second.running(), second.cancel()) == (False, False, True)
        assert futures.wait([first, third], timeout=0.1).done == set()
        (tmp_path / "gate").touch()
        assert set(futures.as_completed([first, second, third])) == {first, second, third}
    assert (first.result(), third.result(), (tmp_path / "second").exists()) == ("opened", 3, False)


def test_map_has_a_time_out_and_shutdown_may_cancel(executor, tmp_path):
    pool = executor(max_workers=1)
    with pytest.raises(futures.TimeoutError):
        list(pool.map(wait_for, [tmp_path / "gate"] * 2, timeout=1))
    waiting = pool.submit(abs, 1)
    pool.shutdown(wait=False, cancel_futures=True)
    assert waiting.cancelled()
    (tmp_path / "gate").touch()
    pool.shutdown()


def test_asyncio_runs_calls_in_it(executor):
    async def main(pool):
        loop = asyncio.get_running_loop()
        return await asyncio.gather(*(loop.run_in_executor(pool, functools.partial(pow, n), 2) for n in range(5)))

    with executor() as pool:
        assert asyncio.run(main(pool)) == [0, 1, 4, 9, 16]


def test_every_future_fails_if_no_node_fits(executor):
    with executor(cpu=999) as pool:
        assert {type(one.exception()) for one in [pool.submit(abs, n) for n in range(3)]} == {NoCapacityError}


def test_an_initializer_that_raises_fails_all_waiting_calls_and_is_not_run_for_each(executor, tmp_path):
    def initializer():
        wait_for(tmp_path / "gate")
        (tmp_path / str(os.getpid())).touch()
        raise OSError("no licence")

    with executor(initializer=initializer) as pool:
        calls = [pool.submit(abs, n) for n in range(200)]
        (tmp_path / "gate").touch()
    assert {str(one.exception().__cause__) for one in calls} == {"no licence"}
    assert len(list(tmp_path.iterdir())) <= 3


def test_the_scripts_functions_keep_their_state_and_see_its_changes(studio):
    out, _ = studio.check(
        """
        import config
        FACTOR = 2

        def set_up(given):
            global offset
            offset = given

        def work(n):
            return n * FACTOR + offset

        pool = modal.Executor(2, initializer=set_up, initargs=(100,))
        assert pool.submit(work, 1).result() == 102
        FACTOR, config.NAME = 3, "changed"
        assert [pool.submit(work, 1).result(), pool.submit(config.name).result()] == [103, "changed"]
        pool.submit(time.sleep, 0.5).add_done_callback(lambda _: print("the script has waited"))
        """,
        files={"config.py": "NAME = 'first'\ndef name(): return NAME"},
    )
    assert out == "the script has waited\n"


def test_ctrl_c_stops_its_calls(studio):
    source = """
        import os, burla_node
        def spin(_):
            print(os.getpid())
            while True: pass
        with burla_node.Executor(1) as pool:
            list(pool.map(spin, range(9)))
    """
    script = studio.start(source, python=studio.venv.python)
    pid = int(script.stdout.readline())
    os.killpg(script.pid, signal.SIGINT)
    assert script.communicate()[0] == ""
    until(lambda: not is_alive(pid))


def test_a_grid_search_gives_the_local_result_on_the_nodes(studio):
    source = """
        import joblib, numpy, burla_node.joblib
        from sklearn.datasets import make_classification
        from sklearn.model_selection import GridSearchCV
        from sklearn.tree import DecisionTreeClassifier

        def on_a_node(*_):
            return float("BURLA_NODE_NAME" in os.environ)

        def search(n_jobs):
            grid, scoring = {"max_depth": [1, 2, 4, 8]}, {"score": "accuracy", "node": on_a_node}
            tree = DecisionTreeClassifier(random_state=0)
            search = GridSearchCV(tree, grid, scoring=scoring, refit="score", n_jobs=n_jobs)
            return search.fit(*make_classification(8000, random_state=0)).cv_results_

        with joblib.parallel_config(backend="burla-node"):
            assert joblib.effective_n_jobs(-1) == 4
            remote = search(-1)
            raised(ZeroDivisionError, joblib.Parallel(n_jobs=2), (joblib.delayed(divmod)(1, n) for n in range(99)))
        assert list(remote["mean_test_score"]) == list(search(1)["mean_test_score"]) and all(remote["mean_test_node"])
    """
    notices = [line for line in studio.check(source, python=sys.executable)[1].splitlines() if "burla-node:" in line]
    # The first calls are slow while their node fetches the packages.
    assert [line for line in notices if "and most calls end within" not in line] == []


def test_what_many_calls_share_goes_to_each_node_once_and_each_call_has_its_own_copy(studio):
    source = """
        import joblib, numpy, burla_node.joblib

        def spoil(array, texts, n):
            total = int(array.sum())
            array[:] = n
            time.sleep(0.05)
            return total, len(texts)

        array, texts = numpy.arange(2_000_000), [f"{n:>100}" for n in range(40_000)]
        with joblib.parallel_config(backend="burla-node"):
            run = joblib.Parallel(n_jobs=-1, batch_size=1)
            assert run(joblib.delayed(spoil)(array, texts, n) for n in range(40)) == [(array.sum(), 40_000)] * 40
            array[0] = 5
            assert run([joblib.delayed(spoil)(array, [], 0)]) == [(array.sum(), 0)]
    """

    def received():
        return sum(one["bytesFromOwners"] + one["bytesFromPeers"] for one in studio.counters().values())

    before = received()
    studio.check(source, python=sys.executable)
    assert 36e6 < received() - before < 2 * 20.5e6 + 16.5e6
