"""One run of a program, and what it leaves behind.

A program is one file, or a folder with a main.py. It must print and write the same on every local run.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

PROGRAMS = Path(__file__).parent / "programs"

_ARGUMENTS = {"argv_in_call": ["--gain", "3", "run 7"]}
_TIME_LIMIT_S = 300


@dataclass(frozen=True)
class Outcome:
    code: int
    stdout: str
    stderr: str
    #: The hash of each file that the run has made or changed in its folder, by path.
    written: dict[str, str]

    def transcript(self, where: str) -> str:
        files = "".join(f"{digest[:12]} {path}\n" for path, digest in self.written.items())
        sections = {"stdout": self.stdout, "stderr": self.stderr[-4000:], "written": files}
        shown = "".join(f"--- {title}\n{text}" for title, text in sections.items() if text)
        return f"=== {where}: ended with {self.code}\n{shown}"


def program_names() -> list[str]:
    return sorted(path.stem for path in PROGRAMS.iterdir() if path.suffix == ".py" or (path / "main.py").exists())


def prepare(name: str, folder: Path, python: Path, variables: dict[str, str]) -> None:
    """Copies the program to `folder`, and builds its extension in place if it has a setup.py."""
    if (PROGRAMS / name).is_dir():
        shutil.copytree(PROGRAMS / name, folder)
    else:
        folder.mkdir(parents=True)
        shutil.copy(PROGRAMS / f"{name}.py", folder / "main.py")
    if (folder / "setup.py").exists():
        command = [python, "setup.py", "--quiet", "build_ext", "--inplace"]
        subprocess.run(command, cwd=folder, env=variables, stdout=subprocess.DEVNULL, check=True)


def run(prepared: Path, python: Path, variables: dict[str, str]) -> Outcome:
    """In a fresh copy, at the same path each time, since warnings and errors show that path."""
    folder = prepared.with_name(f"{prepared.name}-run")
    shutil.copytree(prepared, folder)
    given = _files_in(folder)
    script = subprocess.Popen(
        [python, "main.py", *_ARGUMENTS.get(prepared.name, [])],
        cwd=folder,
        env=variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="backslashreplace",
        start_new_session=True,
    )
    try:
        stdout, stderr = script.communicate(timeout=_TIME_LIMIT_S)
    except subprocess.TimeoutExpired:
        os.killpg(script.pid, signal.SIGKILL)
        stdout, stderr = script.communicate()
        stderr += f"It was stopped after {_TIME_LIMIT_S} s.\n"
    finally:
        script.kill()
    written = {path: digest for path, digest in _files_in(folder).items() if given.get(path) != digest}
    shutil.rmtree(folder)
    return Outcome(script.returncode, stdout, stderr, written)


def _files_in(folder: Path) -> dict[str, str]:
    paths = [path for path in sorted(folder.rglob("*")) if path.is_file() and "__pycache__" not in path.parts]
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
