"""Nodes that cannot use the client's compiled files. A Node that misstates its processor stands in for one."""

import os
import sys
from pathlib import Path

import pytest
from lab import BARE_PYTHON, CLI, VERSION
from venvs import BareLab, Venv, write_wheel

from burla_node import NoCapacityError, remote_parallel_map

FOREIGN = ("node", "--import", "data:text/javascript,Object.defineProperty(process,'arch',{value:'riscv64'})", CLI)
SOURCE = """
    import sys
    from burla_node import remote_parallel_map
    print(remote_parallel_map(lambda name: __import__(name).origin, sys.argv[1:], timeout=30))"""


@pytest.fixture
def lab(tmp_path):
    lab = BareLab(tmp_path)
    yield lab
    lab.stop()


def compiled(name, origin):
    return {f"{name}/__init__.py": f"origin = {origin}", f"{name}/fast.so": "not loaded"}


@pytest.mark.parametrize("installer", ["pip", "uv"])
def test_the_clients_versions_are_resolved_with_their_dependencies_or_the_node_says_why_not(lab, tmp_path, installer):
    venv = Venv(lab.client / "venv")
    venv.install("solver", compiled("solver", "'client'"), version="1.2+cpu", requires=["plain"])
    venv.install("plain", {"plain.py": "origin = 'client'"})
    venv.install("private", compiled("private", "'client'"), direct_url_json="{}")
    venv.install("rare", compiled("rare", "'client'"))
    (index := tmp_path / "index").mkdir()
    for version in ("1.2", "1.3"):
        origin = f"'{version}', __import__('driver').origin, __import__('plain').origin"
        write_wheel(index, "solver", compiled("solver", origin), version, requires=["driver", "plain"])
    for name in ("driver", "plain", "private"):
        write_wheel(index, name, {f"{name}.py": "origin = 'index'"})
    (programs := tmp_path / "bin").mkdir()
    if installer == "uv":
        (programs / "uv").symlink_to(Path(sys.executable).with_name("uv"))
    settings = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(index), "UV_CONFIG_FILE": str(tmp_path / "uv.toml")}
    (tmp_path / "uv.toml").write_text(f'no-index = true\nfind-links = ["{index}"]\nno-cache = true\n')
    python = Venv(tmp_path / "no-pip").python if installer == "uv" else sys.executable
    path = f"{programs}:{os.environ['PATH']}"
    lab.add_blind("far", command=FOREIGN, BURLA_PYTHON=str(python), PATH=path, HOME=str(tmp_path), **settings)

    def start(*names):
        return lab.start(SOURCE, python=venv.python, arguments=("main.py", *names)).communicate()

    assert start("solver", "plain")[0] == "[('1.2', 'index', 'client'), 'client']\n"
    assert "far is left out: the client's private is built for linux-" in start("private")[1]
    assert f"the client's copy of rare==1.0 does not work here, and {installer} failed" in start("rare")[1]
    lab.add_blind("near")
    assert start(*["private"] * 50)[0] == f"{['client'] * 50}\n"


def test_a_job_goes_only_where_its_python_is_or_can_be_borrowed(lab, tmp_path):
    # A stand-in for another version, which says what it is and is never asked for more.
    (other := tmp_path / "other").write_text("#!/bin/sh\necho cpython 3.77")
    other.chmod(0o755)
    lab.add("far", command=FOREIGN, BURLA_PYTHON=str(other))
    lab.add("without", BURLA_PYTHON="none")
    with pytest.raises(NoCapacityError, match=f"in Python {VERSION}, and no node has that version") as raised:
        remote_parallel_map(abs, [1], api_key=lab.token)
    assert {"far: 3.77, on linux-riscv64-glibc", "without: no Python"} <= set(str(raised.value).splitlines())

    script = lab.start("import burla_node; print(burla_node.remote_parallel_map(abs, [-1], grow=True))")
    waiting = script.stderr.readline()
    assert f"for one. So far, the function is in Python {VERSION}, and no node has that version" in waiting
    path = os.pathsep.join([os.path.dirname(BARE_PYTHON), os.environ["PATH"]])
    lab.add("found", command=FOREIGN, BURLA_PYTHON="", PATH=path)
    assert script.communicate()[0] == "[1]\n"
