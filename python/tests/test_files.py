"""A script's files on nodes that cannot see its folder: one with bubblewrap, and one that has only hooks."""

import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from lab import Lab, blindfold, requires, succeeds

from burla_node import ConfigurationError, Job, remote_parallel_map, volume
from burla_node._capture import capture

#: Over this, a folder does not go whole.
LARGE_BYTES = 130 * 2**20


@pytest.fixture(scope="module", params=["mounts", "hooks"])
def blind(request, apart, tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp(request.param))
    lab.has_mounts = request.param == "mounts"
    lab.projects = lab.dir / "projects"
    lab.projects.mkdir()
    prefix = blindfold(lab.projects)
    path = os.environ["PATH"]
    if lab.has_mounts:
        requires(succeeds(*prefix, "bwrap", "--dev-bind", "/", "/", "true"), "bubblewrap")
    else:
        (lab.dir / "bin").mkdir()
        (lab.dir / "bin" / "bwrap").symlink_to(shutil.which("false"))
        path = f"{lab.dir / 'bin'}:{path}"
    lab.add("a", prefix=prefix, PATH=path)
    yield lab
    lab.stop()


@pytest.fixture
def here(blind, monkeypatch):
    """The working directory, which the node cannot see."""
    folder = blind.projects / uuid.uuid4().hex[:8]
    (folder / "data").mkdir(parents=True)
    (folder / "data" / "a.txt").write_text("1 2")
    (folder / "data" / "b.txt").write_text("3 4")
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield folder
    for name in ("tables", "reader"):
        sys.modules.pop(name, None)


@pytest.fixture
def run(blind, here):
    return lambda function, inputs=(0,), **options: remote_parallel_map(
        function, inputs, api_key=blind.token, **options
    )


def test_numpy_reads_the_folder_and_only_calls_that_succeed_write_to_it(run, here):
    import numpy

    def double(name):
        os.makedirs("out", exist_ok=True)
        numpy.save(here / "out" / name, numpy.loadtxt(f"{here}/data/{name}.txt") * 2)
        assert name != "c"

    Path("data/c.txt").write_text("5")
    assert [type(one) for one in run(double, "abc", files=True, return_exceptions=True)][2] is AssertionError
    assert sorted(os.listdir("out")) == ["a.npy", "b.npy"]
    assert numpy.load("out/b.npy").tolist() == [6, 8]


def test_python_and_its_programs_show_and_take_the_scripts_paths(run, here, capsys):
    from os import listdir

    def look(_):
        import glob
        import pickle
        import sqlite3
        import tempfile

        data = here / "data"
        seen = [os.getcwd(), Path("data").resolve(strict=True), sorted(listdir(data)), sorted(data.rglob("*.txt"))]
        seen += [glob.glob(f"{here}/*/a.*"), [one.path for one in os.scandir(here)], next(os.walk(data))[0]]
        with open(data / "a.txt") as file:
            seen.append(file.name)
        seen.append(subprocess.check_output(["cat", data / "a.txt", "b.txt"], cwd=data, text=True))
        shutil.copytree(data, here / "copy")
        shutil.move(here / "copy" / "a.txt", here / "moved.txt")
        with tempfile.TemporaryDirectory(dir=here) as passing, tempfile.NamedTemporaryFile(dir=passing):
            os.system(f"cat {data}/b.txt > {here}/shell.txt")
        with sqlite3.connect(here / "lab.db") as db:
            db.execute("create table t(x)")
        os.chdir(data)
        seen.append(Path("../shell.txt").read_text() + os.path.abspath("x"))
        assert os.stat in os.supports_fd
        assert pickle.loads(pickle.dumps([open, os.stat])) == [open, os.stat]
        return [*seen, remote_parallel_map(os.access, [("/", 0)])]

    data = here / "data"
    assert run(look, files=True)[0] == [
        *(str(here), data, ["a.txt", "b.txt"], [data / "a.txt", data / "b.txt"]),
        *([f"{data}/a.txt"], [str(data)], str(data), f"{data}/a.txt", "1 23 4", f"3 4{data}/x", [True]),
    ]
    assert sorted(os.listdir()) == ["copy", "data", "lab.db", "moved.txt", "shell.txt"]
    assert "looked for" not in capsys.readouterr().err


def test_a_list_sends_only_those_files_and_an_error_has_the_scripts_path(run, here, capsys):
    found, missed = run(Path.read_text, sorted(here.glob("data/*")), files=[Path("data/a.txt")], return_exceptions=True)
    assert (found, type(missed), missed.filename) == ("1 2", FileNotFoundError, f"{here}/data/b.txt")
    assert "hook" not in str(missed.__cause__).replace(str(here), "")
    assert 'looked for "data/b.txt"' in capsys.readouterr().err


def test_a_call_that_adds_to_a_file_which_it_was_not_given_does_not_replace_it(run):
    def add(_):
        for name in ("data/a.txt", "data/b.txt"):
            with open(name, "a") as file:
                file.write(" more")

    run(add, files=["data/a.txt"])
    assert sorted(path.read_text() for path in Path("data").iterdir()) == [" more", "1 2 more", "3 4"]


def test_a_module_finds_files_beside_it_as_it_is_imported(run, here):
    source = """
from pathlib import Path
FIRST = (Path(__file__).parent / "data" / "a.txt").read_text()
Path("loaded.txt").write_text("yes")
def work(_): return FIRST, __file__
"""
    Path("tables.py").write_text(source)
    import tables

    os.remove("loaded.txt")
    assert run(tables.work, files=True) == [("1 2", str(here / "tables.py"))]
    assert sorted(os.listdir()) == ["data", "loaded.txt", "tables.py"]


def test_of_a_large_folder_a_node_gets_what_calls_name_or_open(run, here, capsys):
    with open("data/huge.bin", "wb") as huge:
        huge.truncate(LARGE_BYTES)
    for name in ("captured", "input", "opened", "program", "unseen", "forked", "replaced"):
        Path(f"{name}.txt").write_text(name)
    captured = here / "captured.txt"

    def work(given):
        import io
        import multiprocessing

        def named(backwards):
            return f"{backwards[::-1]}.{'txt'}"

        def is_here(path):
            # No hook sees this.
            return subprocess.run(["sh"], input=f"test -f '{os.path.relpath(path)}'", text=True).returncode == 0

        huge = next(one for one in os.scandir("atad"[::-1]) if one.name[0] == "h")
        seen = [huge.is_file(), huge.is_symlink(), huge.stat().st_size, os.path.getsize(huge), Path(huge).is_file()]
        seen += [is_here(huge), is_here(captured), is_here(given), Path(named("denepo")).read_text()]
        seen.append(subprocess.check_output(["cat", named("margorp")], text=True))
        with io.FileIO(named("neesnu")) as file:
            seen.append(file.read())
        with multiprocessing.get_context("fork").Pool(1) as pool:
            seen.append(pool.apply(Path.read_text, [Path(named("dekrof"))]))
        Path(named("decalper")).write_text("anew")
        return seen

    looks = [True, False, LARGE_BYTES, LARGE_BYTES, True]
    contents = ["opened", "program", b"unseen", "forked"]
    assert run(work, [Path("input.txt")], files=True) == [[*looks, False, True, True, *contents]]
    assert Path("replaced.txt").read_text() == "anew"
    assert 'for want of "unseen.txt", and starts again' in capsys.readouterr().err


def test_without_files_the_script_hears_what_calls_missed_and_left(run, here, capsys):
    Path("reader.py").write_text(
        "import os\ndef has(name): return os.path.exists(os.path.join(os.path.dirname(__file__), name))\n"
        "def mark(): open(__file__ + '.done', 'w').close()"
    )
    for name in ("beside.txt", "argument.txt"):
        Path(name).touch()
    from reader import has, mark

    def work(_):
        mark()
        Path("lost.csv").write_text("1")
        subprocess.run(["cat", "argument.txt"], capture_output=True)
        return os.path.exists("data/a.txt"), has("beside.txt"), os.path.exists("nowhere")

    assert run(work) == [(False, True, False)]
    said = capsys.readouterr().err
    assert 'looked for "argument.txt", "data/a.txt", which' in said
    assert f'have written "{here}/reader.py.done", "lost.csv" in a scratch folder' in said
    assert "pass files=True" in said
    assert not os.path.exists("lost.csv")


def test_what_python_itself_looks_for_gives_no_notice(blind, here):
    source = """
import inspect, os, tempfile, traceback
from pathlib import Path
from burla_node import remote_parallel_map
import empty
def work(_):
    import json.tool
    with tempfile.NamedTemporaryFile(dir="."):
        os.makedirs("data/more", exist_ok=True)
    traceback.format_stack(), inspect.stack(), Path(__file__).resolve(), empty
    raise ValueError("no")
print(remote_parallel_map(work, [0], return_exceptions=True))
"""
    Path("main.py").write_text(source)
    Path("empty.py").touch()
    assert blind.start("", prefix=["sh", "-c", 'cd "$0" && exec "$@"', str(here)]).communicate() == (
        "[ValueError('no')]\n",
        "",
    )


def test_an_extension_that_gets_an_absolute_path_works_or_is_explained(run, blind, here, capsys):
    import io

    (outcome,) = run(lambda _: io.FileIO(f"{here}/data/a.txt").read(), files=True, return_exceptions=True)
    assert (outcome == b"1 2") == blind.has_mounts
    assert ("install bubblewrap" in capsys.readouterr().err) != blind.has_mounts


def test_the_shared_path_works_however_it_is_spelt(run, blind):
    folder = Path("/workspace/shared") / uuid.uuid4().hex

    def write(n):
        os.makedirs(folder, exist_ok=True)
        (folder / f"{n}.json").write_text(str(n))

    def read(name):
        return name and Path("/ecapskrow"[:0:-1].join("//"), "derahs"[::-1], inner, name).read_text()

    inner = folder.name
    run(write, range(2))
    assert len(volume("shared", api_key=blind.token).list(inner)) == 2
    nothing, found, missed = run(read, ["", "1.json", "1.jsno"], return_exceptions=True)
    assert (nothing, found, type(missed), missed.filename) == ("", "1", FileNotFoundError, f"{folder}/1.jsno")
    assert f'nearest file in the volume shared is "{inner}/1.json"' in str(missed)
    assert not folder.exists()


def test_a_detached_job_gives_its_files_to_the_script_and_to_a_later_reader(run, blind, capsys, tmp_path):
    run(lambda name: shutil.copy(f"data/{name}", name) and None, ["a.txt"], files=True, detach=True)
    assert Path("a.txt").read_text() == "1 2"
    job = Job.from_id(capsys.readouterr().err.split('from_id("')[1].split('"')[0], blind.token)
    assert job.get(files=tmp_path) == [None]
    assert (tmp_path / "a.txt").read_text() == "1 2"


def test_with_no_mesh_calls_run_in_the_folder_itself(lab):
    source = """
        import os, reader
        from burla_node import remote_parallel_map
        print(remote_parallel_map(reader.work, [0], files=True) == [reader.work(0)])"""
    reader = "import os\ndef work(_): return __file__, os.stat('main.py').st_ino"
    assert lab.run(source, files={"reader.py": reader}) == "True\n"


def test_the_client_sees_each_plain_spelling_of_the_shared_path():
    def names_it(function, *sample):
        return capture(function, sample).volumes == [{"name": "shared", "lazy": False, "isLiteral": True}]

    whole, parent = Path("/workspace/shared/x"), Path("/workspace")
    assert names_it(lambda _: whole)
    assert names_it(lambda _: parent / "shared")
    assert names_it(lambda _: Path("/workspace") / "shared")
    assert names_it(lambda _: os.path.join("/workspace", "shared", "x"))
    assert names_it(lambda path: path, whole)
    assert not names_it(lambda _: ("/workspace/project", "shared"))


def test_the_strings_of_a_function_are_its_values_and_not_its_names():
    scans, settings = Path("in/scans"), {"model": ["weights.bin"]}
    strings = capture(lambda _, log="log.txt": (scans, settings, "a.csv"), [Path("input")], has_files=True).strings
    assert sorted(strings) == ["a.csv", "in/scans", "log.txt", "weights.bin"]


@pytest.mark.parametrize("files", ["data", Path("data"), 1, [1], [""], {"a": "b"}])
def test_files_must_be_true_or_a_list(files):
    with pytest.raises(ConfigurationError, match="files must be True, or a list"):
        remote_parallel_map(abs, [0], files=files)
