import os
import subprocess
import sys
import zipfile

import numpy
import pandas
import pytest
from lab import BARE_PYTHON, ROOT, VERSION

from burla_node import NoCapacityError, remote_parallel_map


def test_numpy_and_pandas_arrive_at_the_clients_versions_and_are_cached(run, mesh):
    def summarise(n):
        frame = pandas.DataFrame({"key": numpy.arange(n) % 2, "value": numpy.arange(n)})
        return frame.groupby("key").value.sum().tolist(), numpy.__version__, pandas.__version__, numpy.__file__

    [(sums, *versions, where)] = run(summarise, [6])
    assert (sums, versions) == ([6, 9], [numpy.__version__, pandas.__version__])
    assert where.startswith(str(mesh.dir))
    # Only the input names pandas here.
    [doubled] = run(lambda frame: frame * 2, [pandas.DataFrame({"x": [1.5]})])
    assert doubled.x.tolist() == [3]
    run(summarise, [2, 2, 2])
    assert all(len(list((mesh.dir / node).glob("machines/*/cache-1/python-*"))) <= 1 for node in "ab")


def test_a_worker_has_only_what_the_function_needs_and_says_how_to_get_more(run):
    with pytest.raises(ModuleNotFoundError) as raised:
        run(__import__, ["numpy"])
    assert "write `import numpy` in the function" in str(raised.value.__cause__)


def test_the_users_own_modules_travel(mesh):
    files = {
        "helpers.py": "import numpy\ndef mean(values):\n    return float(numpy.mean(values))",
        "tools/__init__.py": "from .reading import unit",
        "tools/reading.py": """
            from pathlib import Path
            def unit(fail):
                assert not fail, "asked to"
                return (Path(__file__).parent / "unit.txt").read_text()""",
        "tools/unit.txt": "kg",
        "unused.py": "raise SystemExit",
    }
    source = """
        from burla_node import remote_parallel_map
        from helpers import mean
        def weigh(values, fail):
            import tools
            return f"{mean(values)} {tools.unit(fail)}"
        result, error = remote_parallel_map(weigh, [([1, 2], False), ([1], True)], return_exceptions=True)
        print(result)
        print(error.__cause__)"""
    script = mesh.start(source, files)
    out, _ = script.communicate()
    assert out.startswith("1.5 kg\n")
    assert f'File "{script.folder}/tools/reading.py", line 4, in unit\n    assert not fail' in out


def test_a_module_that_fails_on_the_workers_is_reported_once(mesh):
    files = {"picky.py": "import os\nassert 'BURLA_NODE_NAME' not in os.environ, 'not here'\ndef f(x): pass"}
    _, err = mesh.start("import burla_node, picky; burla_node.remote_parallel_map(picky.f, [1])", files).communicate()
    assert err.count("WorkerStartError: on ") == 1
    assert "the function cannot be loaded: AssertionError: not here" in err


def test_a_notebooks_cell_is_in_the_traceback(mesh):
    source = """
        from IPython.core.interactiveshell import InteractiveShell
        shell = InteractiveShell.instance()
        shell.run_cell("factor = 3\\ndef scale(x):\\n    return x * factor + 1", store_history=True)
        shell.run_cell("from burla_node import *\\nout = remote_parallel_map(scale, [1, 'a'], return_exceptions=True)")
        print(shell.user_ns["out"][0], shell.user_ns["out"][1].__cause__)"""
    out = mesh.run(source, IPYTHONDIR=str(mesh.dir / "ipython"))
    assert out.startswith("4 input 1")
    assert "return x * factor + 1" in out


def test_a_package_that_cannot_be_copied_is_installed_by_the_nodes_pip(lab, tmp_path):
    # A stand-in for a conda package, whose extension is linked to libraries outside its folder.
    info = "linked-1.2.dist-info"
    metadata = {
        f"{info}/METADATA": "Metadata-Version: 2.1\nName: linked\nVersion: 1.2\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/RECORD": "linked/__init__.py,,\nlinked/fast.so,,\n",
    }
    with zipfile.ZipFile(tmp_path / "linked-1.2-py3-none-any.whl", "w") as wheel:
        for name, text in {**metadata, "linked/__init__.py": "origin = 'pip'"}.items():
            wheel.writestr(name, text)
    lab.add("a", BURLA_PYTHON=sys.executable, PIP_NO_INDEX="1", PIP_FIND_LINKS=str(tmp_path))
    files = {**metadata, f"{info}/INSTALLER": "conda", "linked/__init__.py": "origin = 'conda'"}
    source = "import burla_node, linked; print(burla_node.remote_parallel_map(lambda _: linked.origin, [0]))"
    assert lab.run(source, files=files) == "['pip']\n"
    files[f"{info}/METADATA"] = metadata[f"{info}/METADATA"].replace("1.2", "9.9")
    assert (
        "the client's copy of linked==9.9 does not work here, and pip failed"
        in lab.start(source, files).communicate()[1]
    )


def test_a_job_goes_only_where_its_python_is(lab, tmp_path):
    # A stand-in for another version, which says what it is and is never asked for more.
    (other := tmp_path / "other").write_text("#!/bin/sh\necho cpython 3.77")
    other.chmod(0o755)
    lab.add("elsewhere", BURLA_PYTHON=str(other))
    lab.add("without", BURLA_PYTHON="none")
    with pytest.raises(NoCapacityError, match=f"in Python {VERSION}, and no node has that version") as raised:
        remote_parallel_map(abs, [1], api_key=lab.token)
    assert {"elsewhere: 3.77", "without: no Python"} <= set(str(raised.value).splitlines())
    lab.add("found", BURLA_PYTHON="", PATH=os.pathsep.join([os.path.dirname(BARE_PYTHON), os.environ["PATH"]]))
    source = "import burla_node, os; print(set(burla_node.remote_parallel_map(os.getenv, ['BURLA_NODE_NAME'] * 99)))"
    assert lab.run(source) == "{'found'}\n"


def test_a_function_gets_its_gpu(lab, tmp_path):
    env = subprocess.check_output(
        [
            "node",
            "--input-type=module",
            "--eval",
            f"import {{ A10, A100, StandInGpus }} from '{(ROOT / 'test/harness/gpus.js').as_uri()}'\n"
            f"console.log(new StandInGpus('{tmp_path}/bin', A10, A100).env.PATH)",
        ],
        text=True,
    )
    lab.add("a", prefix=("env", "-u", "CUDA_VISIBLE_DEVICES"), PATH=env.strip())
    assert remote_parallel_map(os.getenv, ["CUDA_VISIBLE_DEVICES"], func_gpu="A100", api_key=lab.token) == ["1"]


def test_the_wheel_and_node_are_enough(lab, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT / "python", check=True
    )
    subprocess.run([BARE_PYTHON, "-m", "venv", tmp_path / "venv"], check=True)
    python = tmp_path / "venv" / "bin" / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", *tmp_path.glob("*.whl")], check=True)
    source = "from burla_node import remote_parallel_map; print(remote_parallel_map(lambda x: x * 2, [21]))"
    assert lab.run(source, python=python, PYTHONPATH="") == "[42]\n"
    _, err = lab.start(source, python=python, PYTHONPATH="", PATH=str(python.parent)).communicate()
    assert "burla-node needs Node.js 20.19 or later, and there is no `node` here" in err
    lab.add("installed", command=[python.with_name("burla-node")], BURLA_PYTHON="")
    assert lab.run(source, python=python, PYTHONPATH="") == "[42]\n"
