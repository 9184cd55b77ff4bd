"""Calls that run at once in one worker share its folder for a volume, and each commits or undoes only its own files."""

import pytest


@pytest.mark.parametrize(("kind", "sleep"), [("def", "time.sleep"), ("async def", "await asyncio.sleep")])
def test_only_the_files_of_calls_that_succeed_are_stored(studio, kind, sleep):
    _, err = studio.check(f"""
        notes = modal.Volume.from_name("notes-{len(kind)}")

        @app.function(volumes={{"/notes": notes}}, max_containers=1)
        @modal.concurrent(max_inputs=16)
        {kind} write(number):
            os.makedirs("/notes/out", exist_ok=True)
            with open(f"/notes/out/{{number}}", "w") as file:
                file.write("first ")
            {sleep}(number % 3 / 1000)
            with open(f"/notes/out/{{number}}", "a") as file:
                file.write("second")
            notes.put(b"first second", f"put/{{number}}")
            assert number % 2 == 0

        outcomes = list(write.map(range(200), return_exceptions=True))
        assert [type(one) for one in outcomes] == [type(None), AssertionError] * 100
        expected = {{f"{{folder}}/{{number}}": 12 for folder in ("out", "put") for number in range(0, 200, 2)}}
        stored = {{one.name: one.bytes for one in notes.list()}}
        assert stored == expected, set(stored.items()) ^ set(expected.items())
    """)
    assert "cannot be told" not in err


def test_a_failed_call_leaves_the_files_that_a_neighbour_may_have_written(studio):
    _, err = studio.check("""
        import sqlite3
        from concurrent.futures import ThreadPoolExecutor
        tables = modal.Volume.from_name("tables")

        @app.cls(volumes={"/tables": tables}, max_containers=1)
        @modal.concurrent(max_inputs=3)
        class Steps:
            @modal.enter()
            def start(self):
                self.written, self.failed = threading.Event(), threading.Event()

            @modal.method()
            def succeed(self):
                with sqlite3.connect("/tables/native.db") as db:
                    db.execute("create table numbers (one)")
                with ThreadPoolExecutor() as threads:
                    threads.submit(lambda: open(tables.path("by-thread"), "w").close()).result()
                open("/tables/own", "w").close()
                self.written.set()
                assert self.failed.wait(60)

            @modal.method()
            def fail(self):
                assert self.written.wait(60)
                tables.reload()
                tables.path("own")
                open("/tables/bad", "w").close()
                raise ValueError

            @modal.method()
            def go_on(self):
                self.failed.set()

        async def main():
            steps = Steps()
            succeeding = asyncio.create_task(steps.succeed.remote.aio())
            await asyncio.to_thread(raised, ValueError, steps.fail.remote)
            await steps.go_on.remote.aio()
            await succeeding

        asyncio.run(main())
        until(lambda: len(tables.list()) == 3)
        assert [one.name for one in tables.list()] == ["by-thread", "native.db", "own"]
    """)
    assert "cannot be told from those of the calls beside it" in err
