"""`@app.function`, as a Modal script uses it."""

import os
import signal

from lab import is_alive, until


def test_calls_give_what_local_ones_do(studio):
    out, _ = studio.check("""
        from collections import namedtuple
        Point = namedtuple("Point", "x y")

        @app.function()
        def echo(*args, **kwargs):
            return args, kwargs

        @app.function()
        def add(a, b=1):
            print("adding", a)
            return a + b

        plain = [(args, {}) for args in [(), (1,), ((1, 2),), (Point(1, 2),)]]
        for args, kwargs in [*plain, ((2.0, b"x"), {"self": None})]:
            assert repr(echo.remote(*args, **kwargs)) == repr(echo.local(*args, **kwargs))
        assert list(echo.map([(1, 2)])) == [(((1, 2),), {})]
        assert list(add.map(range(300), (n * 2 for n in range(300)))) == [n * 3 for n in range(300)]
        assert list(add.starmap([[1, 2], (3,)])) == [3, 4]
        assert list(add.map([1, 2], kwargs={"b": 10})) == [11, 12]
        assert sorted(add.map(add.map([5, 6]), order_outputs=False)) == [7, 8]
        assert list(add.map([])) == [] and add.for_each([7]) is None
        print("before"); add.remote(1000); print("after")
        assert "remote(" in str(raised(TypeError, add, 1))
    """)
    assert out.endswith("before\nadding 1000\nafter\n")


def test_errors_keep_their_type_and_come_in_their_turn(studio):
    studio.check("""
        class Odd(Exception): pass

        @app.function()
        def half(n):
            if n % 2:
                raise Odd(n)
            return n // 2 if n else ValueError("only returned")

        error = raised(Odd, half.remote, 3)
        assert error.args == (3,) and "raise Odd(n)" in str(error.__cause__)
        assert "burla_node" not in str(error.__cause__)
        assert type(half.remote(0)) is ValueError
        results = half.map([2, 4, 5, 6])
        assert [next(results), next(results)] == [1, 2] and raised(Odd, next, results).input_index == 2
        assert [type(one) for one in half.map([2, 3], return_exceptions=True)] == [int, Odd]
        assert "cannot be pickled" in str(raised(modal.SerializationError, half.remote, threading.Lock()))
        assert half.remote(8) == 4
        raised(StopIteration, app.function()(lambda items: next(iter(items))).for_each, [[]])
    """)


def test_each_way_of_calling_can_be_awaited(studio):
    studio.check("""
        @app.function()
        async def double(n):
            await asyncio.sleep(0)
            return n * 2

        async def numbers():
            for n in range(3):
                await asyncio.sleep(0)
                yield n

        async def main():
            assert await asyncio.gather(*(double.remote.aio(n) for n in range(50))) == list(range(0, 100, 2))
            assert [one async for one in double.map.aio(numbers())] == [0, 2, 4]
            assert [one async for one in double.starmap.aio([(4,)])] == [8]
            call, many = await double.spawn.aio(1), await double.spawn_map.aio(numbers())
            assert await modal.FunctionCall.gather.aio(call, many) == [2, [0, 2, 4]]
            assert await (await modal.FunctionCall.from_id.aio(call.object_id)).get.aio() == 2
            await double.update_autoscaler.aio(max_containers=1)
            assert await double.local(2) == 4
            async with app.run.aio():
                assert await double.remote.aio(3) == 6

        asyncio.run(main())
    """)


def test_retries_time_outs_and_sizes_have_modals_units(studio):
    studio.check("""
        @app.function(retries=modal.Retries(max_retries=2, initial_delay=0))
        def flaky():
            if modal.current_call().attempt < 3:
                raise OSError("not yet")
            return "third"

        @app.function(timeout=0.5)
        def nap(seconds):
            time.sleep(seconds)
            return seconds

        assert flaky.remote() == "third"
        raised(modal.exception.FunctionTimeoutError, nap.remote, 600)
        assert nap.remote(0) == 0
        message = str(raised(modal.NoCapacityError, app.function(memory=64 * 1024)(abs).remote, 1))
        assert "64 GB" in message and "Lower memory" in message, message
        assert "Lower cpu" in str(raised(modal.NoCapacityError, nap.with_options(cpu=(999, 1000)).remote, 0))
    """)


def test_a_pool_keeps_to_its_autoscaler(studio):
    studio.check("""
        @app.function(max_containers=1)
        def worker(_):
            time.sleep(0.02)
            return os.getpid()

        @app.function(single_use_containers=True)
        def fresh(_):
            return os.getpid()

        is_alive = lambda pid: os.path.exists(f"/proc/{pid}")
        (pid,) = set(worker.map(range(20)))
        worker.update_autoscaler(max_containers=3)
        assert until(lambda: len(set(worker.map(range(30)))) == 3)
        worker.update_autoscaler(scaledown_window=0)
        until(lambda: not is_alive(pid))
        assert len(set(fresh.map(range(3)))) == 3
    """)


def test_concurrent_calls_are_threads_or_tasks_of_one_worker(studio):
    out, _ = studio.check("""
        state = {}

        @app.function(max_containers=1)
        @modal.concurrent(max_inputs=4)
        def blocking(n):
            state.setdefault("barrier", threading.Barrier(4)).wait(30)
            print("thread", n)
            return threading.get_ident(), modal.current_call().input_index

        @app.function(max_containers=1, timeout=20)
        @modal.concurrent(max_inputs=200)
        async def waiting(n):
            state.setdefault("arrived", []).append(n)
            while len(state["arrived"]) < 200:
                await asyncio.sleep(0.01)
            return threading.active_count(), threading.get_ident(), modal.current_call().input_index

        threads, indices = zip(*blocking.map(range(4)))
        assert len(set(threads)) == 4 and indices == (0, 1, 2, 3)
        counts, threads, indices = zip(*waiting.map(range(200)))
        assert max(counts) < 10 and len(set(threads)) == 1 and indices == tuple(range(200))
    """)
    assert sorted(out.splitlines()) == [f"thread {n}" for n in range(4)]


def test_a_task_that_times_out_or_is_cancelled_spares_its_worker(studio):
    studio.check("""
        @app.function(max_containers=1, timeout=2)
        @modal.concurrent(max_inputs=2)
        async def nap(seconds):
            await asyncio.sleep(seconds)
            return os.getpid()

        async def give_up():
            await asyncio.wait_for(nap.remote.aio(600), 0.2)

        pid = nap.remote(0)
        raised(modal.FunctionTimeoutError, nap.remote, 600)
        raised(asyncio.TimeoutError, asyncio.run, give_up())
        assert nap.remote(0) == pid
    """)


def test_a_call_that_ends_or_blocks_a_shared_worker_fails_alone(studio):
    studio.check("""
        def kinds(outcomes):
            return [type(one).__name__ for one in outcomes]

        @app.function(max_containers=1, timeout=3)
        @modal.concurrent(max_inputs=4)
        def threaded(action):
            time.sleep(0.1)
            return {"exit": sys.exit, "block": threading.Event().wait}.get(action, int)()

        @app.function(retries=modal.Retries(max_retries=1, initial_delay=0))
        @modal.batched(max_batch_size=3, wait_ms=1000)
        def invert(numbers):
            return [1 // one for one in numbers]

        outcomes = threaded.map(["", "exit", "", "block"], return_exceptions=True)
        assert kinds(outcomes) == ["int", "WorkerCrashError", "int", "FunctionTimeoutError"]
        assert kinds(invert.map([1, 0, 2], return_exceptions=True)) == ["int", "ZeroDivisionError", "int"]
    """)


def test_a_batched_function_gets_a_list_for_each_parameter(studio):
    studio.check("""
        @app.function(max_containers=1)
        @modal.batched(max_batch_size=4, wait_ms=60_000)
        async def add(xs, ys=10):
            return [(x + y, len(xs)) for x, y in zip(xs, ys)]

        @app.function()
        @modal.batched(max_batch_size=2, wait_ms=1)
        def short(xs):
            return xs[1:]

        async def four():
            calls = [add.remote.aio(1, 1), add.remote.aio(2, ys=2), add.remote.aio(xs=3), add.remote.aio(zs=0)]
            return await asyncio.gather(*calls, return_exceptions=True)

        assert list(add.map(range(4), range(4))) == [(0, 4), (2, 4), (4, 4), (6, 4)]
        *good, bad = asyncio.run(four())
        assert good == [(2, 3), (4, 3), (13, 3)] and type(bad) is TypeError
        assert "returned 0 results" in str(raised(modal.ConfigurationError, short.remote, 1))
        assert short.local([1, 2]) == [2]
    """)


def test_functions_call_map_and_spawn_each_other(studio):
    library = """
        import burla_node as modal
        app = modal.App("library")

        @app.function()
        def negate(n):
            return -n
    """
    studio.check(
        """
        from library import negate

        @app.function()
        def factorial(n):
            return n * factorial.remote(n - 1) if n else 1

        @app.function(env=["COLOUR"])
        def square(n):
            return n * n, os.environ["COLOUR"]

        @app.function()
        def driver(n):
            return list(square.map(range(n))), negate.remote(n), [square.spawn(n)], negate, modal.is_local()

        assert factorial.remote(5) == 120
        squares, negative, calls, handle, is_local = driver.remote(2)
        assert (squares, negative, is_local) == ([(0, "red"), (1, "red")], -2, False) and handle is negate
        assert modal.functions.gather(*calls) == [(4, "red")]
        """,
        files={"library.py": library},
        COLOUR="red",
    )


def test_a_spawned_call_is_read_later_as_the_readers_own_classes(studio):
    shapes = """
        import dataclasses, enum
        class Unit(enum.Enum):
            METRE = "m"
        @dataclasses.dataclass
        class Length:
            value: float
            unit: Unit
    """
    script = """
        import dataclasses, sys, time
        import burla_node as modal
        from shapes import Length, Unit
        app = modal.App()

        @dataclasses.dataclass(frozen=True)
        class Report:
            lengths: list
            def total(self):
                return sum(one.value for one in self.lengths)

        @app.function()
        def measure(value):
            print("measuring")
            time.sleep(value > 100 and 600)
            return Report([Length(value, Unit.METRE)])

        if len(sys.argv) == 1:
            call, endless = measure.spawn(2.0), measure.spawn(600)
            assert call.get() == call.get() == Report([Length(2.0, Unit.METRE)])
            try:
                endless.get(timeout=0)
            except TimeoutError:
                endless.cancel()
                print(call.object_id)
        else:
            print(modal.FunctionCall.from_id(sys.argv[1]).get() == Report([Length(2.0, Unit.METRE)]))
    """
    folder = studio.folder_with("writer", {"main.py": script, "shapes.py": shapes})
    first, *_, call = studio.shell(folder, "python", "main.py")[0].split()
    assert first == "measuring"
    assert studio.shell(folder, "python", "main.py", call)[0] == "True\n"
    stranger = f"""
        import burla_node as modal
        class Report:
            pass
        report = modal.FunctionCall.from_id("{call}").get()
        print(isinstance(report, Report), report.total(), report.lengths[0].unit.name)
    """
    assert studio.check(stranger)[0] == "False 2.0 METRE\n"


def test_a_volume_is_at_its_mount_path(studio):
    studio.check("""
        import io, pathlib
        scans = modal.Volume.from_name("scans", create_if_missing=True)

        @app.function(volumes={pathlib.Path("/scans"): scans})
        @modal.concurrent(max_inputs=4)
        def shout(name):
            text = open(f"/scans/in/{name}").read()
            os.makedirs("/scans/out", exist_ok=True)
            pathlib.Path(f"/scans/out/{name}").write_text(text.upper())
            time.sleep(0.2)
            assert text != "bad"

        @app.function(volumes={"/scans": scans})
        async def read(name):
            await scans.reload.aio()
            return open(f"/scans/out/{name}").read()

        with scans.batch_upload() as batch:
            for name in ("one", "two", "bad"):
                batch.put_file(io.BytesIO(name.encode()), f"/in/{name}")
        outcomes = shout.map(["one", "bad", "two"], return_exceptions=True)
        assert [type(one) for one in outcomes] == [type(None), AssertionError, type(None)]
        assert read.remote("two") == "TWO" and b"".join(scans.read_file("out/one")) == b"ONE"
        assert [one.path for one in scans.listdir("/")] == ["in", "out"]
        assert [(one.path, one.size) for one in scans.listdir("out")] == [("out/one", 3), ("out/two", 3)]
        raised(IsADirectoryError, scans.remove_file, "out")
        scans.remove_file("out", recursive=True)
        raised(FileNotFoundError, scans.listdir, "out")
    """)


def test_a_function_with_files_works_among_the_scripts(studio):
    source = """
        @app.function(files=True)
        def copy(name):
            open(f"{name}.out", "w").write(open(name).read() * 2)

        copy.remote("data.txt")
        assert open("data.txt.out").read() == "abab"
    """
    studio.check(source, files={"data.txt": "ab"})


def test_ctrl_c_stops_a_call(studio):
    source = """
        import os, burla_node as modal
        @modal.App().function()
        def spin():
            print(os.getpid())
            while True: pass
        try:
            spin.remote()
        except KeyboardInterrupt:
            print("stopped")
            __import__("time").sleep(600)
    """
    script = studio.start(source, python=studio.venv.python)
    pid = int(script.stdout.readline())
    os.killpg(script.pid, signal.SIGINT)
    assert script.stdout.readline() == "stopped\n"
    until(lambda: not is_alive(pid))
