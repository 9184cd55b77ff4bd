"""Real daemons for the tests, each with a home of its own."""

import json
import os
import shutil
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


def succeeds(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


def blindfold(*folders):
    """A prefix for a command, which then sees an empty folder in place of each of these."""
    unshare = ["unshare", "--mount", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    script = 'while [ "$1" != -- ]; do mount -t tmpfs none "$1" || exit; shift; done; shift; exec "$@"'
    prefix = [*unshare, "sh", "-c", script, "sh", *map(str, folders), "--"]
    requires(succeeds(*prefix, "true"), "mount namespaces")
    return prefix


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())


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
        self.scripts_dir = folder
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
        folder = self.scripts_dir / f"script-{len(self._scripts)}"
        write_files(folder, {"main.py": source, **(files or {})})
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

    def counters(self):
        """By the name of each node."""
        env = {**os.environ, "BURLA_API_KEY": self.token}
        status = json.loads(subprocess.check_output(["node", CLI, "status", "--json"], env=env))
        return {node["name"]: node["counters"] for node in status["nodes"]}

    def stop(self):
        for script in self._scripts:
            script.kill()
            script.wait()
        for daemon in self.daemons:
            daemon.terminate()
        while self.daemons:
            self.daemons.pop().communicate()
