"""`@app.cls`, as a Modal script uses it."""


def test_an_instance_is_entered_once_in_each_worker_and_left_when_the_script_ends(studio):
    out, _ = studio.check("""
        import sqlite3

        class Base:
            @modal.enter()
            def connect(self):
                self.db, self.calls = sqlite3.connect(":memory:"), 0

        @app.cls(max_containers=1)
        class Model(Base):
            name: str = modal.parameter(default="small")
            size: int = modal.parameter()

            @modal.enter()
            def load(self):
                print("enter", self.name, self.calls)

            @modal.method()
            def count(self, step=1):
                self.calls += step
                return self.name, self.size, self.calls

            @modal.method()
            def twice(self):
                return self.count.local(), self.count.local()

            @modal.exit()
            def unload(self):
                self.db.close()
                print("exit", self.name, self.calls)

        assert Model(size=1).count.remote() == ("small", 1, 1)
        assert Model(name="small", size=1).count.remote(step=2) == ("small", 1, 3)
        assert Model(size=1).twice.remote() == (("small", 1, 4), ("small", 1, 5))
        assert list(Model(name="big", size=1).count.map([1, 1])) == [("big", 1, 1), ("big", 1, 2)]
        assert "size" in str(raised(TypeError, Model))
        here = Model(name="here", size=0)
        assert [here.count.local()[2], here.count.local()[2]] == [1, 2] and isinstance(here, Base)
    """)
    entered, left = out.splitlines()[:3], sorted(out.splitlines()[3:])
    assert (entered, left) == (["enter small 0", "enter big 0", "enter here 0"], ["exit big 2", "exit small 5"])


def test_what_an_async_enter_connects_belongs_to_the_loop_of_every_call(studio):
    out, _ = studio.check("""
        def define(manner):
            @app.cls(max_containers=1)
            @manner
            class Client:
                @modal.enter()
                async def connect(self):
                    self.loop = asyncio.get_running_loop()

                @modal.method()
                async def ask(self, _):
                    return self.loop is asyncio.get_running_loop()

                @modal.method()
                def blocking(self):
                    return asyncio.run(asyncio.sleep(0, "own loop"))

                @modal.exit()
                async def close(self):
                    print(self.loop is asyncio.get_running_loop())
            return Client()

        for manner in (lambda kind: kind, modal.concurrent(max_inputs=3)):
            with app.run():
                client = define(manner)
                assert all(client.ask.map(range(6))) and client.blocking.remote() == "own loop"
            print("closed")
    """)
    assert out.split() == ["True", "closed", "True", "closed"]


def test_an_enter_that_raises_fails_the_call_with_its_cause(studio):
    studio.check("""
        @app.cls()
        class Model:
            def __init__(self, file):
                self.file = file

            @modal.enter()
            def load(self):
                raise FileNotFoundError(self.file)

            @modal.method()
            def run(self): ...

        error = raised(modal.WorkerStartError, Model("weights.bin").run.remote)
        assert "weights.bin" in str(error) and type(error.__cause__) is FileNotFoundError
        assert "in load" in str(error.__cause__.__cause__)
    """)


def test_min_containers_are_loaded_before_any_call(studio):
    studio.check("""
        import contextlib, io

        @app.cls(min_containers=2)
        class Model:
            @modal.enter()
            def load(self):
                print("loaded")

        with contextlib.redirect_stdout(io.StringIO()) as out, app.run():
            until(lambda: out.getvalue().count("loaded") == 2)
            Model().update_autoscaler(min_containers=3)
            until(lambda: out.getvalue().count("loaded") == 3)
    """)


def test_an_instance_travels_as_its_parameters_and_a_method_may_be_batched(studio):
    studio.check("""
        import dataclasses

        @app.cls()
        @dataclasses.dataclass
        class Scaler:
            factor: int = modal.parameter(default=2)

            @modal.enter()
            def load(self):
                self.lock = threading.Lock()

            @modal.batched(max_batch_size=3, wait_ms=1)
            def scale(self, values):
                return [(value * self.factor, os.environ.get("SITE")) for value in values]

        @app.function()
        def use(scaler):
            return list(scaler.scale.map([1, 2])), Scaler().scale.spawn(5)

        scaler = Scaler(factor=3)
        assert scaler.scale.local([1]) == [(3, None)]
        results, call = use.remote(scaler)
        assert results == [(3, None), (6, None)] and call.get() == (10, None)
        assert Scaler.with_options(env={"SITE": "b"})(factor=4).scale.remote(1) == (4, "b")
    """)
