"""Real daemons for the tests, each with a home of its own."""

import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CLI = ROOT / "dist" / "cli.js"
#: Outside the virtual environment, so that a node has none of the client's packages.
BARE_PYTHON = os.path.realpath(sys._base_executable)
VERSION = "{}.{}".format(*sys.version_info)


def requires(is_met, what):
    """On a user's machine, a test that lacks something is skipped. In CI it fails."""
    if not is_met:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this needs {what}")


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "still not true"
        time.sleep(0.05)
    return value


def is_alive(pid):
    try:
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


class Lab:
    def __init__(self, folder):
        self.dir = folder
        self.token = None
        self.daemons = []
        self._scripts = []

    def add(self, name, *flags, prefix=(), command=("node", CLI), **env):
        settings = ["--name", name, "--cpus", "1", "--ram", "4", "--host", "127.0.0.1", "--port", "0", "--json"]
        daemon = subprocess.Popen(
            [*prefix, *command, "join", *filter(None, [self.token]), *settings, *flags],
            env={**os.environ, "BURLA_HOME": str(self.dir / name), "BURLA_PYTHON": BARE_PYTHON, **env},
            stdout=subprocess.PIPE,
        )
        self.daemons.append(daemon)
        assert json.loads(daemon.stdout.readline())["event"] == "ready"
        self.token = self.token or next(one["token"] for one in map(json.loads, daemon.stdout) if "token" in one)
        return daemon

    def start(self, source, files=None, prefix=(), python=sys.executable, arguments=("main.py",), **env):
        """A script in a folder and a process of its own, as a client of this mesh if there is one."""
        folder = self.dir / f"script-{len(self._scripts)}"
        for name, text in {"main.py": source, **(files or {})}.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(textwrap.dedent(text))
        own = {"BURLA_API_KEY": self.token or "", "BURLA_HOME": str(self.dir / "client"), "PYTHONUNBUFFERED": "1"}
        script = subprocess.Popen(
            [*prefix, python, *arguments],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(ROOT / "python" / "src"), **own, **env},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        script.folder = folder
        self._scripts.append(script)
        return script

    def run(self, source, **options):
        """What it printed, once it has ended well."""
        script = self.start(source, **options)
        out, err = script.communicate()
        assert script.returncode == 0, err
        return out

    def stop(self):
        for script in self._scripts:
            script.kill()
            script.wait()
        for daemon in self.daemons:
            daemon.terminate()
        for daemon in self.daemons:
            daemon.communicate()
