"""Small environments for the tests, and nodes that can see none of them."""

import os
import shutil
import subprocess
import sys
import sysconfig
import textwrap
import zipfile
from pathlib import Path

import cloudpickle
from lab import BARE_PYTHON, CLI, ROOT, VERSION, Lab, blindfold, write_files


def distribution(name, files, version="1.0", requires=(), **metadata):
    """Its files as an installer leaves them. `metadata` has more files of its `.dist-info`, with `_` for the dot."""
    info = f"{name}-{version}.dist-info"
    header = [
        "Metadata-Version: 2.1",
        f"Name: {name}",
        f"Version: {version}",
        *(f"Requires-Dist: {r}" for r in requires),
    ]
    whole = {
        **files,
        f"{info}/METADATA": "\n".join(header) + "\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        **{f"{info}/{'.'.join(file.rsplit('_', 1))}": text for file, text in metadata.items()},
    }
    return {**whole, f"{info}/RECORD": "".join(f"{path},,\n" for path in [*whole, f"{info}/RECORD"])}


def write_wheel(folder, name, files, version="1.0", requires=(), **metadata):
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for path, text in distribution(name, files, version, requires, **metadata).items():
            wheel.writestr(path, text)


class Venv:
    """With only cloudpickle at first."""

    def __init__(self, folder):
        subprocess.run([BARE_PYTHON, "-m", "venv", "--without-pip", folder], check=True)
        self.python = folder / "bin" / "python"
        self.site = folder / "lib" / f"python{VERSION}" / "site-packages"
        shutil.copytree(Path(cloudpickle.__file__).parent, self.site / "cloudpickle")

    def install(self, *args, **options):
        write_files(self.site, distribution(*args, **options))


class BareLab(Lab):
    """Its scripts and their environments are under `client`."""

    def __init__(self, folder):
        super().__init__(folder)
        self.client = self.scripts_dir = folder / "laptop"
        self.client.mkdir()

    def add_bare(self, name, *flags):
        """A node with no Python that runs."""
        base = Path(sys.base_prefix)
        is_shared = base in (Path("/usr"), Path("/usr/local")) or Path(shutil.which("node")).is_relative_to(base)
        hidden = blindfold(self.client, sys.prefix, sysconfig.get_path("stdlib") if is_shared else base)
        return self.add(name, *flags, prefix=hidden, BURLA_PYTHON="/nonexistent/python")

    def add_blind(self, name, *flags, **options):
        """A node with a Python of its own."""
        return self.add(name, *flags, prefix=blindfold(self.client), **options)

    def received_bytes(self):
        return sum(counters["volumeBytesReceived"] for counters in self.counters().values())

    def copies_of(self, content, node):
        """How often the node's disk has it, whatever its names."""
        files = [
            path for path in (self.dir / node).rglob("*") if path.is_file() and path.stat().st_size == len(content)
        ]
        return len({path.stat().st_ino for path in files if path.read_bytes() == content})


class Studio(BareLab):
    """For scripts in Modal's manner, which check their own results."""

    PRELUDE = """import asyncio, os, sys, threading, time
import burla_node as modal
app = modal.App("study")

def raised(kind, call, *args, **kwargs):
    try:
        call(*args, **kwargs)
    except kind as error:
        return error
    raise AssertionError(f"no {kind}")

def until(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline, "still not true"
        time.sleep(0.05)
    return value
"""

    def __init__(self, folder):
        super().__init__(folder)
        self.venv = Venv(self.client / "venv")

    def check(self, source, **options):
        """Its stdout and stderr, once it has ended well."""
        script = self.start(self.PRELUDE + textwrap.dedent(source), **{"python": self.venv.python, **options})
        out, err = script.communicate()
        assert script.returncode == 0, err
        return out, err

    def folder_with(self, name, files):
        write_files(self.client / name, files)
        return self.client / name

    def start_in(self, folder, *command):
        """As from a shell in which the scripts' environment is active."""
        own = {"BURLA_API_KEY": self.token, "BURLA_HOME": str(self.dir / "client"), "PYTHONUNBUFFERED": "1"}
        path = {"PATH": f"{self.venv.python.parent}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT / "python" / "src")}
        program = ["node", CLI] if command[0] == "burla-node" else [self.venv.python]
        process = subprocess.Popen(
            [*program, *command[1:]],
            cwd=folder,
            env={**os.environ, **own, **path},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self._scripts.append(process)
        return process

    def shell(self, folder, *command, code=0):
        process = self.start_in(folder, *command)
        out, err = process.communicate()
        assert process.returncode == code, err
        return out, err
