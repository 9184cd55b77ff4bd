import itertools
import math
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

import pytest
from lab import CLI, is_alive, until

import burla_node
from burla_node import Job, current_call, remote_parallel_map


def test_results_come_in_input_order(run):
    scale = 2
    assert run(lambda x: x * scale, range(50_000)) == list(range(0, 100_000, 2))
    assert run(lambda x: time.sleep(0.3 - x / 10) or x, (x for x in range(3))) == [0, 1, 2]


def test_a_tuple_is_unpacked_and_a_list_is_not(run):
    assert run(lambda *args: args, [(1, 2), [1, 2], (), ((1, 2),)]) == [(1, 2), ([1, 2],), (), ((1, 2),)]


def test_burla_arguments_work_by_position_and_as_dynamic(mesh):
    assert remote_parallel_map(
        abs, [-1], "dynamic", "dynamic", None, None, False, 1, False, False, True, mesh.token
    ) == [1]


def test_env_takes_names_with_the_values_that_they_have_now(run, monkeypatch, capsys):
    run(abs, [1])
    monkeypatch.setenv("LAB_URL", "here")
    names = ["LAB_URL", "LAB_NONE"]
    assert run(lambda name: os.environ.get(name), names, env=names) == ["here", None]
    assert capsys.readouterr().err.count("env names LAB_NONE, which is not set here") == 1
    with pytest.raises(burla_node.ConfigurationError, match="a list of names"):
        run(abs, [1], env="LAB_URL")


def test_empty_inputs_need_no_mesh():
    assert remote_parallel_map(abs, [], api_key="nonsense") == []
    assert list(remote_parallel_map(abs, iter([]), generator=True)) == []


def test_values_keep_their_types(run):
    values = [0, -1, 2**31, -(2**70), 2.0, -0.0, 0.1, math.inf, True, None, "", "é\ud800", "\ufeffx", b"", {1: {2}}, 1j]
    assert list(map(repr, run(lambda x: x, [*values, math.nan]))) == list(map(repr, [*values, math.nan]))
    assert run(lambda x: x + b"!", [bytes(20 * 2**20)]) == [bytes(20 * 2**20) + b"!"]


def test_a_class_of_the_script_stays_itself(run):
    @dataclass
    class Point:
        x: int

        def doubled(self):
            return Point(2 * self.x)

    method = Point.doubled
    assert run(lambda point: point.doubled(), [Point(1), Point(2)]) == [Point(2), Point(4)]
    assert Point.doubled is method


def test_an_async_function_is_awaited(run):
    async def double(x):
        return 2 * x

    assert run(double, [1]) == [2]


def test_state_on_the_function_stays_on_its_worker_for_one_job(run):
    def count(_):
        count.calls = getattr(count, "calls", 0) + 1
        return os.getpid(), count.calls

    for _ in range(2):
        seen = run(count, range(200))
        for pid in {pid for pid, _ in seen}:
            calls = sorted(calls for other, calls in seen if other == pid)
            assert calls == list(range(1, len(calls) + 1))
        assert max(calls for _, calls in seen) > 20


def test_prints_stream_back_before_the_call_ends(mesh, tmp_path):
    script = mesh.start(f"""
        import os, subprocess, sys, time
        from burla_node import remote_parallel_map
        def talk(x):
            print("héllo", x)
            while not os.path.exists({str(tmp_path / "go")!r}):
                time.sleep(0.02)
            subprocess.run(["echo", "from a child"])
            print("no line break", end="", file=sys.stderr)
        remote_parallel_map(talk, [1])""")
    assert script.stdout.readline() == "héllo 1\n"
    (tmp_path / "go").touch()
    assert script.communicate() == ("from a child\n", "no line break\n")


def test_an_exception_is_raised_again_with_its_type_and_traceback(run):
    class Picky(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{code}: {reason}")
            self.code, self.lock = code, threading.Lock()

    def fail(x):
        if x == 3:
            raise Picky(7, "no")

    with pytest.raises(Picky, match="7: no") as raised:
        run(fail, range(5))
    error = raised.value
    assert (error.code, error.input_index, error.node in "ab") == (7, 3, True)
    assert f'File "{__file__}"' in str(error.__cause__)
    assert 'raise Picky(7, "no")' in str(error.__cause__)
    assert "_worker" not in str(error.__cause__)


def test_retries_and_return_exceptions(run):
    def flaky(needed):
        if current_call().attempt < needed:
            raise KeyError(current_call().input_index)
        return needed

    first, second, third = run(flaky, [1, 3, 4], retries=2, return_exceptions=True)
    assert (first, second, type(third), third.args) == (1, 3, KeyError, (2,))


def test_speculate_starts_a_stuck_input_on_another_node(run, tmp_path):
    def stick_once(x):
        first = tmp_path / "first"
        if x == 5 and not first.exists():
            first.write_text(current_call().node)
            time.sleep(3600)
        return current_call().node

    nodes = run(stick_once, range(8), speculate=True)
    assert {nodes[5], (tmp_path / "first").read_text()} == {"a", "b"}


def test_a_crash_a_time_out_and_too_much_memory_fail_their_own_input(run):
    def misbehave(how):
        if how == "exit":
            sys.exit(3)
        if how == "crash":
            os.kill(os.getpid(), signal.SIGSEGV)
        while how == "spin":
            pass
        return len(b"x" * 300 * 2**20) if how == "hog" else how

    outcomes = run(misbehave, [1, "exit", 2, "crash", "hog", 3], func_ram=0.1, return_exceptions=True)
    names = [type(one).__name__ for one in outcomes]
    assert names == ["int", "WorkerCrashError", "int", "WorkerCrashError", "OutOfMemoryError", "int"]
    assert "exited with code 3" in str(outcomes[1])
    assert "Raise func_ram" in str(outcomes[4])
    with pytest.raises(burla_node.FunctionTimeoutError, match="input 0 ran for more than 300 ms"):
        run(misbehave, ["spin"], timeout=0.3)


def test_what_cannot_be_pickled_is_named(run):
    lock = threading.Lock()
    with pytest.raises(burla_node.SerializationError, match="the function, or something that it uses"):
        run(lambda _: lock, [1])
    with pytest.raises(burla_node.SerializationError, match="input 1 cannot be pickled"):
        run(repr, [1, lock])
    fine, failed = run(lambda x: x or threading.Lock(), [1, 0], return_exceptions=True)
    assert (fine, type(failed)) == (1, burla_node.SerializationError)
    assert "the result of input 1 cannot be pickled" in str(failed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"func_cpu": -1}, "func_cpu must be a number of CPUs"),
        ({"func_ram": "lots"}, "func_ram must be a number of GB"),
        ({"timeout": "1"}, "timeout must be a number of seconds"),
        ({"max_parallelism": object()}, "An argument is not usable"),
        ({"volumes": {"/data": "name"}}, "volumes must be a dict"),
        ({"func_cpu": 999}, "no node has 999 CPUs.*\n.*Lower func_cpu, or pass grow=True"),
    ],
)
def test_a_bad_argument_gets_a_clear_error(run, options, message):
    with pytest.raises(burla_node.BurlaError, match=message):
        run(abs, [1], **options)


def test_an_error_of_the_inputs_is_the_callers_own(run):
    def inputs():
        yield 1
        raise OSError("the source is gone")

    with pytest.raises(OSError, match="the source is gone"):
        run(abs, inputs())


def test_a_generator_yields_as_results_finish_and_closing_it_stops_the_job(run, tmp_path):
    def wait_unless(x):
        if x == 0:
            (tmp_path / "pid").write_text(str(os.getpid()))
            time.sleep(600)
        return x

    read = itertools.count()
    results = run(wait_unless, read, generator=True)
    assert 0 not in itertools.islice(results, 1000)
    pid = until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
    results.close()
    until(lambda: not is_alive(pid))
    assert next(read) < 200_000


def test_threads_each_get_their_own_results(run):
    results = {}
    threads = [threading.Thread(target=lambda n=n: results.update({n: run(lambda x: x + n, [1])})) for n in range(4)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert results == {n: [1 + n] for n in range(4)}


def test_a_function_may_use_multiprocessing(run):
    def fan_out(x):
        import multiprocessing

        with multiprocessing.get_context("fork").Pool(2) as pool:
            pool.map(print, ["from a fork"])
            return pool.map(abs, [x, -x])

    assert run(fan_out, [1]) == [[1, 1]]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_end_of_the_script_stops_its_calls(mesh, stop):
    script = mesh.start("""
        import os
        from burla_node import remote_parallel_map
        def spin(_):
            print(os.getpid())
            while True:
                pass
        remote_parallel_map(spin, range(100), max_parallelism=1)""")
    pid = int(script.stdout.readline())
    os.killpg(script.pid, stop)
    out, err = script.communicate()
    until(lambda: not is_alive(pid))
    assert (out, "KeyboardInterrupt" in err) == ("", stop == signal.SIGINT)


def test_ctrl_c_that_does_not_wake_the_main_thread_still_ends_the_script(mesh):
    script = mesh.start(
        """
        import signal, threading, time
        from burla_node import remote_parallel_map
        def interrupt():
            while not open("go").read():
                time.sleep(0.2)
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        def stay(_):
            print("running")
            time.sleep(600)
        threading.Thread(target=interrupt, daemon=True).start()
        remote_parallel_map(stay, [1], max_parallelism=1)""",
        {"go": ""},
    )
    assert script.stdout.readline() == "running\n"
    (script.folder / "go").write_text("now")
    try:
        assert "KeyboardInterrupt" in script.communicate(timeout=30)[1]
    finally:
        script.kill()


def test_nested_maps_finish_on_one_slot(lab):
    lab.add("only")
    source = """
        from burla_node import remote_parallel_map
        def total(depth):
            print("at", depth) if depth == 0 else None
            return 1 if depth == 0 else sum(remote_parallel_map(total, [depth - 1] * 2))
        def failing(_):
            return remote_parallel_map(lambda x: 1 / x, [0])
        [error] = remote_parallel_map(failing, [0], return_exceptions=True)
        print(remote_parallel_map(total, [2]), type(error).__name__)"""
    assert lab.run(source) == "at 0\n" * 4 + "[4] ZeroDivisionError\n"


def test_a_detached_job_outlives_its_script(mesh, tmp_path):
    script = mesh.start(f"""
        import os, time
        from burla_node import remote_parallel_map
        class Answer:
            def __init__(self, value):
                self.value = value
        def slow(x):
            print("started", x)
            while not os.path.exists({str(tmp_path / "go")!r}):
                time.sleep(0.02)
            return Answer(1 / x)
        remote_parallel_map(slow, [1, 0, 2], detach=True)""")
    job = Job.from_id(script.stderr.readline().split()[2], api_key=mesh.token)
    assert script.stdout.readline().startswith("started")
    script.kill()
    with pytest.raises(TimeoutError):
        job.get(timeout=0.1)
    (tmp_path / "go").touch()
    one, error, half = job.get(return_exceptions=True)
    assert (one.value, type(error), half.value) == (1, ZeroDivisionError, 0.5)
    assert (job.status()["failed"], sorted(job.logs())) == (1, ["started 0", "started 1", "started 2"])
    command = ["node", CLI, "jobs", "get", job.id]
    shown = subprocess.run(command, env={**os.environ, "BURLA_API_KEY": mesh.token}, capture_output=True, text=True)
    assert "return Answer(1 / x)" in shown.stderr


def test_detach_waits_for_the_results(run):
    assert run(lambda x: x * 2, range(20_000), detach=True) == list(range(0, 40_000, 2))
    assert sorted(run(lambda x: (x,), range(5), detach=True, generator=True)) == [(x,) for x in range(5)]


def test_a_killed_node_costs_no_result(lab, tmp_path):
    daemons = {name: lab.add(name) for name in "ab"}

    def where(x):
        (tmp_path / f"at-{current_call().node}").touch()
        time.sleep(0.05)
        return x

    killer = threading.Thread(target=lambda: until((tmp_path / "at-b").exists) and daemons["b"].kill())
    killer.start()
    assert remote_parallel_map(where, range(100), api_key=lab.token) == list(range(100))
    killer.join()


def test_with_no_mesh_it_runs_here_and_says_so(lab):
    script = lab.start("""
        import numpy
        from burla_node import ConfigurationError, remote_parallel_map
        print(remote_parallel_map(lambda x: (int(numpy.abs(x)), numpy.__file__), [-1]) == [(1, numpy.__file__)])
        try:
            remote_parallel_map(abs, [1], detach=True)
        except ConfigurationError as error:
            print("burla-node join" in str(error))""")
    out, err = script.communicate()
    assert (out, err.count("no mesh is configured")) == ("True\nTrue\n", 1)


def test_progress_shows_on_a_terminal(mesh):
    source = """
        import pty, sys
        script = "import burla_node, time; burla_node.remote_parallel_map(time.sleep, [0.3] * 3)"
        pty.spawn([sys.executable, "-c", script])"""
    assert "3/3 done" in mesh.run(source)
