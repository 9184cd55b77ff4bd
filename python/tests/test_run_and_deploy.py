"""`burla-node run` and `burla-node deploy` with a Python file, and the callers of what is deployed."""

import json
import os
import re
import signal
import socket
import subprocess
import urllib.error
import urllib.request

import pytest
from lab import ROOT, is_alive, until

STUDY = '''
    from __future__ import annotations
    import dataclasses, datetime, os, pathlib, time
    from typing import Literal, Optional
    import burla_node as modal

    app = modal.App("study")

    @dataclasses.dataclass
    class Fit:
        seed: int
        day: datetime.date = datetime.date(2020, 1, 2)

    # All are small, so that no idle worker has to give way, and the counter keeps its count.
    @app.function(cpu=0.1, max_containers=2, http=True)
    def fit(seed: int, options=None, seconds: float = 0):
        print("fitting", seed)
        time.sleep(seconds)
        if seed < 0:
            raise ValueError("negative")
        return {"fit": Fit(seed), "options": options} if options != "opaque" else object()

    @app.cls(cpu=0.1, max_containers=1, http=True)
    class Counter:
        step: int = modal.parameter(default=1)

        @modal.enter()
        def start(self):
            self.count = 0

        @modal.method()
        def add(self, times: int = 1):
            self.count += self.step * times
            return self.count

        @modal.method()
        def read(self):
            return self.count

    @app.function(cpu=0.1)
    def through(_):
        return Counter().add.remote()

    @app.function(cpu=0.1)
    def spin():
        print(os.getpid())
        while True: pass

    @app.local_entrypoint()
    def main(days: int = 7, dry_run: bool = True, out: Optional[pathlib.Path] = None, version: Literal["a", "b"] = "a"):
        """Fits some days."""
        print(repr((days, dry_run, out, version)), fit.remote(days)["fit"] == Fit(days))

    if __name__ == "__main__":
        raise SystemExit("this must not run")
'''


@pytest.fixture(scope="module")
def folder(studio):
    return studio.folder_with("study", {"01-study.py": STUDY})


def test_run_makes_flags_of_the_entry_points_parameters(studio, folder):
    def run(*words, code=0):
        return studio.shell(folder, "burla-node", "run", *words, code=code)

    out, _ = run("01-study.py", "--days", "3", "--no-dry-run", "--out", "x", "--version=b")
    assert out == "fitting 3\n(3, False, PosixPath('x'), 'b') True\n"
    assert run("01-study.py::Counter.add", "--step", "2", "--times", "3")[0] == "6\n"
    assert "Fits some days." in run("01-study.py", "--help")[0]
    assert "invalid int value: 'x'" in run("01-study.py", "--days", "x", code=2)[1]
    assert "required: --seed" in run("01-study.py::app.fit", code=2)[1]
    assert re.search(r"nothing named fti.*01-study.py::fit", run("01-study.py::fti", code=1)[1])
    assert run("01-study.py::fit", "--seed=-1", code=1)[1].count("ValueError: negative") == 2


def test_a_detached_run_outlives_its_command(studio, folder):
    command = studio.start_in(
        folder, "burla-node", "run", "01-study.py::fit", "--seed", "5", "--seconds", "2", "--detach"
    )
    job = next(found[1] for line in command.stderr if (found := re.search(r"job (\w+) goes on", line)))
    os.killpg(command.pid, signal.SIGKILL)
    assert studio.check(f'print(modal.FunctionCall.from_id("{job}").get()["fit"].seed)')[0] == "5\n"
    shown = json.loads(studio.shell(folder, "burla-node", "jobs", "get", job, "--json")[0])
    assert shown == {"fit": {"seed": 5, "day": "2020-01-02"}, "options": None}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_any_other_run_ends_with_its_command(studio, folder, stop):
    command = studio.start_in(folder, "burla-node", "run", "01-study.py::spin")
    worker = int(command.stdout.readline())
    command.send_signal(stop)
    assert command.communicate() == ("", "")
    until(lambda: not is_alive(worker))


def test_a_call_at_the_top_of_a_file_that_workers_import_is_explained(studio):
    source = "import burla_node as modal\napp = modal.App()\n@app.function()\ndef one(): return 1\none.remote()"
    _, err = studio.shell(studio.folder_with("top", {"top.py": source}), "burla-node", "run", "top.py", code=1)
    assert "one is called while a worker imports its file" in err


def post(port, path, args):
    request = urllib.request.Request(f"http://127.0.0.1:{port}/functions/{path}", json.dumps({"args": args}).encode())
    request.add_header("Authorization", "Bearer a-token-for-these-tests-alone")
    try:
        return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request))["result"]
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)["error"]["message"]


def test_a_deployed_app_serves_python_javascript_and_http(studio, folder):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    studio.add_blind("web", "--http", str(port), BURLA_HTTP_TOKEN="a-token-for-these-tests-alone")
    listed = json.loads(studio.shell(folder, "burla-node", "deploy", "01-study.py", "--json")[0])
    assert {one["name"]: one["http"] for one in listed} == {
        "study.fit": True,
        "study.Counter": True,
        "study.through": False,
        "study.spin": False,
    }

    out, _ = studio.check("""
        fit, Counter = modal.Function.from_name("study", "fit"), modal.Cls.from_name("study", "Counter")
        assert fit.remote(1, options=(2.0,))["options"] == (2.0,)
        assert [one["fit"].seed for one in fit.map(range(20))] == list(range(20))
        assert fit.spawn(4).get()["fit"].day.year == 2020
        assert fit.remote(1, lambda: 7)["options"]() == 7 and fit.spawn_map([]).get() == []
        raised(ValueError, fit.remote, -1)
        assert [Counter().add.remote(), Counter(step=10).add.remote(2), Counter(step=1).read.remote()] == [1, 20, 1]
        assert sorted(modal.Function.from_name("study", "through").map(range(3))) == [2, 3, 4]
        Counter().update_autoscaler(scaledown_window=600)
        assert "It has: add, read" in str(raised(modal.ConfigurationError, Counter().sub.remote))
        assert "study.fit" in str(raised(modal.exception.NotFoundError, modal.Function.from_name("study", "x").remote))
    """)
    assert out.startswith("fitting 1\n")

    options = {"a": [1, 2.5, None], "sizes": list(range(40)), "é": {"big": 2**40}}
    assert post(port, "study.fit", [3, options]) == {"fit": {"seed": 3, "day": "2020-01-02"}, "options": options}
    assert post(port, "study.Counter.read", []) == 4
    assert post(port, "study.fit", [-1]) == (500, "negative")
    assert "object is no JSON" in post(port, "study.fit", [1, "opaque"])[1]
    assert [post(port, name, [1])[0] for name in ("study.through", "study.Counter", "study.Counter.start")] == [404] * 3

    script = (
        "console.log((await (await import(process.argv[1])).RemoteFunction.fromName('study.fit').remote(8)).fit.seed)"
    )
    command = ["node", "--input-type=module", "-e", script, ROOT / "dist/index.mjs"]
    assert subprocess.check_output(command, env={**os.environ, "BURLA_API_KEY": studio.token}) == b"fitting 8\n8\n"
    studio.shell(folder, "burla-node", "deploy", "remove", "study")
    assert studio.shell(folder, "burla-node", "deploy", "list", "--json")[0] == "[]\n"


def test_a_schedule_runs_until_its_function_leaves_the_app(studio):
    head = "import burla_node as modal\napp = modal.App('clock')\n"
    nightly = "@app.function(schedule=modal.Cron('0 6 * * *', timezone='Asia/Tokyo'))\ndef nightly(): pass\n"
    tick = "@app.function(schedule=modal.Period(seconds=1))\ndef tick(word='tock'): return object()\n"
    folder = studio.folder_with("clock", {"clock.py": head + nightly + tick, "less.py": head + nightly})

    def listed(*command):
        return json.loads(studio.shell(folder, "burla-node", *command, "--json")[0])

    schedules = [one["schedule"] for one in listed("deploy", "clock.py")]
    assert schedules == [{"cron": "0 6 * * *", "timezone": "Asia/Tokyo"}, {"everyMs": 1000}]
    until(lambda: any(job["name"] == "clock.tick" and job["state"] == "done" for job in listed("jobs", "list")))
    listed("deploy", "less.py")
    assert [one["name"] for one in listed("deploy", "list")] == ["clock.nightly"]


def test_an_app_with_a_generator_is_not_deployed(studio):
    studio.check("""
        @app.function()
        def count():
            yield 1

        assert "remote generators, such as count" in str(raised(modal.NotSupportedError, app.deploy))
        of_class = modal.App("other")

        @of_class.cls()
        class Counter:
            @modal.method()
            async def count(self):
                yield 1

        assert "such as Counter.count" in str(raised(modal.NotSupportedError, of_class.deploy))
    """)
