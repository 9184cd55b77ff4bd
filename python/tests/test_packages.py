import os
import subprocess
import sys

import numpy
import pandas
from lab import BARE_PYTHON, ROOT

from burla_node import remote_parallel_map


def test_numpy_and_pandas_arrive_at_the_clients_versions(run, mesh):
    def summarise(n):
        frame = pandas.DataFrame({"key": numpy.arange(n) % 2, "value": numpy.arange(n)})
        return frame.groupby("key").value.sum().tolist(), numpy.__version__, pandas.__version__, numpy.__file__

    [(sums, *versions, where)] = run(summarise, [6])
    assert (sums, versions) == ([6, 9], [numpy.__version__, pandas.__version__])
    assert where.startswith(str(mesh.dir))
    # Only the input names pandas here.
    [doubled] = run(lambda frame: frame * 2, [pandas.DataFrame({"x": [1.5]})])
    assert doubled.x.tolist() == [3]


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
