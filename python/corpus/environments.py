"""The two environments that programs run from: the same libraries, once from PyPI and once from conda-forge."""

from __future__ import annotations

import hashlib
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

_REQUIREMENTS = Path(__file__).parent / "requirements.txt"
#: Small packages such as a lab writes for itself. pip installs them into both environments.
_PACKAGES = Path(__file__).parent / "packages"
#: setuptools installs the first by a path in a .pth file, and the second by a finder.
_EDITABLE = ("fieldwork", "cohort")
_CONDA_PYTHON = "python=3.12"
#: conda-forge's `matplotlib` would bring Qt along.
_CONDA_NAMES = {"matplotlib": "matplotlib-base"}

KINDS = ("venv", "conda")


@dataclass(frozen=True)
class Environment:
    kind: str
    prefix: Path

    @property
    def python(self) -> Path:
        return self.prefix / "bin" / "python"

    def activated(self, path: str) -> dict[str, str]:
        """The variables that activating it sets, in a shell with that PATH."""
        marker = "VIRTUAL_ENV" if self.kind == "venv" else "CONDA_PREFIX"
        return {"PATH": f"{self.prefix / 'bin'}:{path}", marker: str(self.prefix)}


def can_build(kind: str) -> bool:
    return kind == "venv" or shutil.which("micromamba") is not None


def build(kind: str, folder: Path) -> Environment:
    """Makes it in `folder`, unless it is there and its recipe has not changed."""
    environment = Environment(kind, folder / kind)
    stamp = folder / f"{kind}.installed"
    recipe = _hash_of_recipe()
    if stamp.exists() and stamp.read_text() == recipe and environment.python.exists():
        return environment

    print(f"Building {environment.prefix}, which takes some minutes.", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    stamp.unlink(missing_ok=True)
    if kind == "venv":
        _run(sys.executable, "-m", "venv", "--clear", environment.prefix)
        _run(environment.python, "-m", "pip", "install", "--quiet", "--requirement", _REQUIREMENTS)
    else:
        names = [_CONDA_NAMES.get(name, name) for name in _REQUIREMENTS.read_text().split()]
        options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"]
        _run("micromamba", "create", *options, "--prefix", environment.prefix, _CONDA_PYTHON, "pip", *names)
    _install_packages(environment, folder / f"{kind}-packages")
    stamp.write_text(recipe)
    return environment


def _install_packages(environment: Environment, copy: Path) -> None:
    """From a copy, since a build writes beside its sources, and an editable install must outlast this clone."""
    shutil.copytree(_PACKAGES, copy, dirs_exist_ok=True)
    targets = [f"--editable={one}" if one.name in _EDITABLE else one for one in sorted(copy.iterdir())]
    _run(environment.python, "-m", "pip", "install", "--quiet", "--no-build-isolation", "--no-deps", *targets)


def _hash_of_recipe() -> str:
    sources = [path for path in sorted(_PACKAGES.rglob("*")) if path.is_file()]
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in [_REQUIREMENTS, *sources])).hexdigest()


def _run(*command: str | Path) -> None:
    subprocess.run(command, stdout=sys.stderr, check=True)
