"""Whatever a script could import, a call can, on nodes that see none of the script's files and have no Python."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from lab import ROOT, requires, write_files
from venvs import BareLab, Venv

from burla_node import Job

MAP = "from burla_node import remote_parallel_map\n"


@pytest.fixture(scope="module")
def bare(apart, tmp_path_factory):
    lab = BareLab(tmp_path_factory.mktemp("bare"))
    lab.add_bare("a")
    yield lab
    lab.stop()


@pytest.fixture
def own(tmp_path):
    """With no node yet."""
    lab = BareLab(tmp_path)
    yield lab
    lab.stop()


def test_a_call_imports_what_nobody_could_have_foreseen(bare):
    venv, unused = Venv(bare.client / "lazy"), os.urandom(5000)
    program = f"#!{venv.python}\nimport sys, tool\nprint(tool.name, *sys.argv[1:])"
    venv.install("tool", {"tool.py": "name = 'tool'", "../../../bin/tool": program, "../../../share/unit": "kg"})
    venv.install("plug", {"plug.py": "def step(x): return x * 10"}, entry_points_txt="[steps]\nplug = plug:step\n")
    venv.install("late", {"late/__init__.py": "class Reading: value = 7"}, version="2.5")
    venv.install("patch", {"patch.pth": "import patch_hook", "patch_hook.py": "import sys; sys.is_patched = True"})
    venv.install("unused", {"unused/__init__.py": "", "unused/weights": unused})
    for name in ("forked", "started", "lab_named"):
        venv.install(name, {f"{name}.py": f"name = '{name}'"})
    for name in ("one", "two"):
        venv.install(f"space_{name}", {f"space/{name}.py": f"name = '{name}'"})
    work = bare.client / "work"
    write_files(work, {"source/edited/__init__.py": "from .inner import name", "source/edited/inner.py": "name = 'e'"})
    finder = f"""
        import importlib.util, sys
        class Finder:
            def find_spec(name, *_):
                if name == "edited":
                    return importlib.util.spec_from_file_location(name, "{work}/source/edited/__init__.py")
        sys.meta_path.append(Finder)"""
    editable = {"__editable__.edited.pth": "import __editable___finder", "__editable___finder.py": finder}
    venv.install("edited", editable, direct_url_json='{"dir_info": {"editable": true}}')
    (venv.python.parent / "tool").chmod(0o755)
    source = """
        import importlib, json, os, pkgutil, subprocess, sys
        from importlib import metadata
        from burla_node import remote_parallel_map
        def look(value):
            if value is None:
                return None
            import ctypes, lzma, sqlite3, ssl
            if (child := os.fork()) == 0:
                os._exit(len(importlib.import_module("forked").name))
            return [
                value.value,
                metadata.version("late"),
                [e.load()(2) for dist in metadata.distributions() for e in dist.entry_points if e.group == "steps"],
                subprocess.check_output([os.path.join(os.path.dirname(sys.executable), "tool"), "a b"], text=True),
                subprocess.check_output("tool 1", shell=True, text=True),
                open(os.path.join(sys.prefix, "share", "unit")).read(),
                subprocess.check_output([sys.executable, "-I", "-c", "import started; print(started.name)"], text=True),
                os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]),
                [one.name for one in pkgutil.iter_modules() if one.name.startswith("lab_")],
                [importlib.import_module(name).name for name in ("space.one", "space.two", "edited")],
                sys.is_patched,
                sys.version,
            ]
        def inputs():
            yield from [None] * 100
            yield importlib.import_module("late").Reading()
        print(json.dumps(remote_parallel_map(look, inputs())[-1]))
        print(json.dumps(look(importlib.import_module("late").Reading())))"""
    remote, local = bare.run(source, python=venv.python, PATH=f"{venv.python.parent}:{os.environ['PATH']}").splitlines()
    assert remote == local
    assert json.loads(remote)[:6] == [7, "2.5", [20], "tool a b\n", "tool 1\n", "kg"]
    assert bare.copies_of(unused, "a") == 0


def test_data_beside_a_module_comes_when_it_is_read_and_nothing_else_does(bare):
    secret, ignored, unread = os.urandom(100), os.urandom(101), os.urandom(102)
    files = {
        "tables.py": """
            import ctypes, os, subprocess
            from pathlib import Path
            HERE = Path(__file__).parent
            def opens_natively(path):
                return ctypes.CDLL(None).open(os.fsencode(path), 0) >= 0
            NAMED = opens_natively(HERE / "data" / "named.txt")
            def read(name):
                return (HERE / name).read_text() if (HERE / name).exists() else None
            def look(_):
                import model
                if not opens_natively(path := HERE / ("un" + "seen.txt")):
                    raise OSError(f"cannot open {path}")
                listed = sorted((one.name, one.stat().st_size) for one in (HERE / "data").iterdir() if one.is_file())
                piped = subprocess.check_output(["cat", HERE / ("pi" + "ped.txt")], text=True)
                return NAMED, listed, piped, model.change()""",
        "model/__init__.py": """
            from importlib.resources import files
            def change():
                path = files(__name__) / "weights.bin"
                with path.open("r+b") as weights:
                    first = weights.read(1)
                    weights.seek(0)
                    weights.write(b"x")
                return first, path.stat().st_size""",
        "model/weights.bin": bytes(65 * 2**20),
        **{name: "1" for name in ("data/named.txt", "unseen.txt", "piped.txt", "any.txt")},
        **{".env": secret, "private.csv": ignored, "data/unread.bin": unread, ".burlaignore": "*.csv"},
    }
    source = """
        import tables
        from burla_node import remote_parallel_map
        print(remote_parallel_map(tables.read, ["any.txt", ".env", "private.csv", "absent"]))
        for _ in range(2):
            print(remote_parallel_map(tables.look, [0]))"""
    out, err = bare.start(source, files).communicate()
    looked = f"[(True, [('named.txt', 1), ('unread.bin', 102)], '1', (b'\\x00', {65 * 2**20}))]"
    assert out.splitlines() == ["['1', None, None, None]", looked, looked], err
    assert "unseen.txt, so what needed it starts again" in err
    assert [bare.copies_of(content, "a") for content in (secret, ignored, unread)] == [0, 0, 0]


def test_the_next_script_gets_the_clients_files_whatever_has_changed_on_either_side(bare):
    venv = Venv(bare.client / "changing")
    venv.install("tuned", {"tuned/__init__.py": "gain = 1", "tuned/old.py": ""})
    source = """
        import os
        from burla_node import remote_parallel_map
        def spoil(_):
            import tuned
            os.chmod(tuned.__file__, 0o644)
            with open(tuned.__file__, "a") as file:
                file.write("000")
            return tuned.gain, os.path.exists(os.path.join(tuned.__path__[0], "old.py"))
        print(remote_parallel_map(spoil, [0]))"""
    assert [bare.run(source, python=venv.python) for _ in range(2)] == ["[(1, True)]\n"] * 2
    write_files(venv.site, {"tuned/__init__.py": "gain = 22"})
    (venv.site / "tuned" / "old.py").unlink()
    assert bare.run(source, python=venv.python) == "[(22, False)]\n"


def test_a_file_is_stored_once_comes_from_a_peer_and_outlasts_a_restart(own):
    weights = os.urandom(3 * 2**20)
    first, second = Venv(own.client / "first"), Venv(own.client / "second")
    for venv in (first, second):
        venv.install("heavy", {"heavy/__init__.py": "", "heavy/weights": weights})
    source = MAP + "remote_parallel_map(lambda _: __import__('heavy').__name__, [0])"
    # What was used last stays, even with no cache at all.
    own.add_blind("a", "--volume-cache", "0")
    own.run(source, python=first.python)
    before = own.received_bytes()
    own.run(source, python=second.python)
    assert own.received_bytes() - before < 100_000
    assert own.copies_of(weights, "a") == 1

    larger = own.add_blind("b", "--cpus", "2")
    on_larger = source.replace("[0]", "[0], func_cpu=2")
    own.run(on_larger, python=first.python)
    assert own.counters()["a"]["volumeBytesSent"] >= len(weights)
    larger.terminate()
    larger.wait()
    own.add_blind("b", "--cpus", "2")
    own.run(on_larger, python=first.python)
    assert own.counters()["b"]["volumeBytesReceived"] < 100_000


def test_a_detached_job_takes_all_along_and_outlasts_the_node_that_began_it(own):
    venv = Venv(own.client / "venv")
    venv.install("late", {"late.py": "gain = 3"})
    files = {
        "tables.py": "from pathlib import Path\ndef read(n): return (Path(__file__).parent / 'data' / n).read_text()",
        "data/x.txt": "2",
    }
    gate = own.dir / "gate"
    source = f"""
        import importlib, os, time
        from burla_node import remote_parallel_map
        def work(name):
            while not os.path.exists("{gate}"):
                time.sleep(0.05)
            return int(importlib.import_module("tables").read(name)) * importlib.import_module("late").gain
        remote_parallel_map(work, ["x.txt"], detach=True)"""
    nodes = [own.add_bare(name, "--volume-cache", "0") for name in "ab"]
    script = own.start(source, files, python=venv.python)
    job = next(line for line in script.stderr if "goes on" in line).split()[2]
    script.kill()
    for folder in own.client.iterdir():
        shutil.rmtree(folder)
    for node in nodes:
        node.kill()
        node.wait()
    gate.touch()
    own.add_bare("b")
    own.add_bare("a")
    assert Job.from_id(job, api_key=own.token).get() == [6]


def test_a_conda_environment_brings_its_interpreter_libraries_and_programs(bare):
    requires(shutil.which("micromamba"), "micromamba")
    prefix = bare.client / "conda"
    wanted = ["python=3.12", "cloudpickle", "pyyaml", "jq"]
    subprocess.run(["micromamba", "create", "-qy", "-p", prefix, "-c", "conda-forge", *wanted], check=True)
    # As pyarrow-core is to libparquet, this is then linked to a package that it does not depend on.
    [record] = prefix.glob("conda-meta/pyyaml-*.json")
    record.write_text(json.dumps({**json.loads(record.read_text()), "depends": ["python"]}))
    source = """
        from burla_node import remote_parallel_map
        def look(text):
            import ssl, subprocess, sys, yaml, zoneinfo
            trusts = bool(ssl.create_default_context().get_ca_certs())
            mapped = [line for line in open("/proc/self/maps") if "libyaml" in line]
            libraries = {line.split("/conda/")[-1].split(".so")[0] for line in mapped}
            said = subprocess.check_output(["jq", "--version"], text=True), libraries
            return yaml.load(text, yaml.CLoader), said, trusts, zoneinfo.ZoneInfo("Asia/Tokyo").key, sys.version
        print(remote_parallel_map(look, ["a: 1"])[0])
        print(look("a: 1"))"""
    out = bare.run(source, python=prefix / "bin" / "python", PATH=f"{prefix}/bin:{os.environ['PATH']}")
    remote, local = out.splitlines()
    assert remote == local


def test_a_job_that_the_last_release_has_stored_runs(own, tmp_path):
    if subprocess.run(["git", "cat-file", "-e", "38c6b3b"], cwd=ROOT).returncode != 0:
        pytest.skip("this needs a clone that has the last release")
    old = Path(subprocess.check_output(["node", "scripts/last-release.js"], cwd=ROOT, text=True).strip())
    gate = own.dir / "gate"
    files = {
        "tools/__init__.py": "import os\nUNIT = open(os.path.join(__path__[0], 'unit')).read()",
        "tools/unit": "kg",
    }
    source = f"""
        import dataclasses, os, time, iniconfig, tools
        from burla_node import remote_parallel_map
        @dataclasses.dataclass
        class Load:
            mass: int
        def weigh(load):
            while not os.path.exists("{gate}"):
                time.sleep(0.05)
            return f"{{load.mass}} {{tools.UNIT}}", iniconfig.__name__
        remote_parallel_map(weigh, [Load(2)], detach=True)"""
    node = own.add_blind("a", command=("node", old / "dist" / "cli.js"))
    script = own.start(source, files, python=sys.executable, PYTHONPATH=str(old / "python" / "src"))
    job = next(line for line in script.stderr if "goes on" in line).split()[2]
    script.kill()
    node.kill()
    node.wait()
    gate.touch()
    own.add_blind("a")
    assert Job.from_id(job, api_key=own.token).get() == [("2 kg", "iniconfig")]
