import os
import shutil
import sqlite3
import subprocess
import uuid
from contextlib import closing
from pathlib import Path

import pytest
from lab import requires

from burla_node import ConfigurationError, remote_parallel_map, volume

#: Runs a command where /workspace/shared is the folder $1, in a root of its own, so that this machine's is not touched.
AT_WORKSPACE = """
    mkdir -p "$1" "$1.root" && mount -t tmpfs none "$1.root" || exit
    for entry in /*; do
        if [ -L "$entry" ]; then cp -P "$entry" "$1.root"
        elif [ -d "$entry" ] && [ "$entry" != /workspace ]; then
            mkdir "$1.root$entry" && mount --rbind "$entry" "$1.root$entry"
        fi
    done
    mkdir -p "$1.root/workspace/shared" && mount --bind "$1" "$1.root/workspace/shared" || exit
    root=$1.root && shift && exec chroot "$root" sh -c 'cd "$0" && exec "$@"' "$PWD" "$@"
"""


@pytest.fixture
def files(mesh):
    return volume(f"v{uuid.uuid4().hex}", api_key=mesh.token)


def test_a_later_job_and_the_client_read_what_calls_wrote(run, files):
    def write(n):
        Path(files.path("out", f"{n} é.txt")).write_text(str(n))
        return 1 / (n % 10)

    run(write, range(50), return_exceptions=True)
    assert run(lambda _: len(os.listdir(files.path("out"))), range(4)) == [45] * 4
    assert Path(files.fetch("out/11 é.txt")).read_text() == "11"
    assert [(one.name, one.bytes) for one in files.list("out/11 é.txt")] == [("out/11 é.txt", 2)]
    assert files.remove("out") == 45
    with pytest.raises(FileNotFoundError, match="has no file or folder"):
        files.fetch("out")


def test_every_method_works_in_a_function(run, files, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "local").write_text("from a folder")
    files.put(b"given", "given")
    files.put(b"", "doomed")
    name = files.name

    def work(_):
        from burla_node import volume

        lazy = volume(name, lazy=True)
        seen = [os.listdir(lazy.path()), Path(lazy.fetch("given")).read_text(), lazy.remove("doomed")]
        lazy.put(tmp_path)
        lazy.put(b"bytes", "deep/bytes")
        lazy.commit()
        lazy.reload()
        try:
            lazy.path("../up")
        except ConfigurationError:
            return [*seen, [one.name for one in lazy.list()]]

    assert run(work, [0]) == [[[], "given", 1, ["deep/bytes", "given", "sub/local"]]]


def test_a_nested_map_sees_its_parents_files(run, files):
    def parent(_):
        Path(files.path("x")).write_text("handed down")
        return remote_parallel_map(lambda _: Path(files.path("x")).read_text(), [0])

    assert run(parent, [0]) == [["handed down"]]


def test_a_large_database_is_changed_in_place_and_only_by_calls_that_succeed(run, files, tmp_path):
    with closing(sqlite3.connect(tmp_path / "lab.db")) as db, db:
        db.execute("create table t(x)")
        db.execute("insert into t values (zeroblob(?))", [130 * 2**20])
    files.put(tmp_path / "lab.db")

    def insert(value):
        with closing(sqlite3.connect(files.path("lab.db"))) as db:
            with db:
                db.execute("insert into t values (?)", [value])
            assert value != "bad"
            return [x for (x,) in db.execute("select x from t where rowid > 1")]

    assert type(run(insert, ["bad"], return_exceptions=True)[0]) is AssertionError
    assert run(insert, ["one"]) == [["one"]]
    assert run(insert, ["two"]) == [["one", "two"]]


def test_a_file_that_workers_share_is_copied_before_a_write(lab, tmp_path):
    lab.add("a", "--volume-cache", "0")
    files = volume("large", api_key=lab.token)
    with open(tmp_path / "first", "wb") as large:
        large.write(b"old")
        large.truncate(130 * 2**20)
    for name in ("first", "second"):
        files.put(tmp_path / "first", name)

    def edit(text):
        (shared,) = [name for name in ("first", "second") if os.stat(files.path(name)).st_nlink > 1]
        with open(files.path(shared), "r+b") as file:
            file.write(text)
        assert text != b"bad"
        return shared

    failed = remote_parallel_map(edit, [b"bad"], api_key=lab.token, return_exceptions=True)
    assert type(failed[0]) is AssertionError
    (edited,) = remote_parallel_map(edit, [b"new"], api_key=lab.token)
    heads = {name: Path(files.fetch(name)).read_bytes()[:3] for name in ("first", "second")}
    assert heads == {"first": b"old", "second": b"old", edited: b"new"}


def test_a_file_that_no_node_has_can_be_written_but_not_read(lab):
    lab.add("a")
    files = volume("lost", api_key=lab.token)
    files.put(b"old", "file")
    for copy in lab.dir.glob("**/content/*"):
        copy.unlink()
    with pytest.raises(FileNotFoundError, match="no node that can be reached has its content"):
        remote_parallel_map(lambda _: Path(files.path("file")).read_text(), [0], api_key=lab.token)
    remote_parallel_map(lambda _: Path(files.path("file")).write_text("new"), [0], api_key=lab.token)
    assert Path(files.fetch("file")).read_text() == "new"


def test_a_script_that_only_knows_the_path_works_where_that_is_the_shared_folder(lab):
    requires(os.geteuid() == 0 and shutil.which("unshare") and subprocess.call(["unshare", "-m", "true"]) == 0, "root")

    def machine(name):
        return ["unshare", "-m", "sh", "-c", AT_WORKSPACE, "sh", str(lab.dir / f"{name}-shared")]

    for name in "ab":
        lab.add(name, "--shared-dir", "/workspace/shared", prefix=machine(name))
    source = """
        import os, subprocess, time
        from pathlib import Path
        from burla_node import remote_parallel_map
        Path("/workspace/shared/factor").write_text("3")
        def write(n):
            with open(f"/workspace/shared/{n}.txt", "w") as file:
                file.write("half")
                file.flush()
                assert n != 7
                time.sleep(0.05)
                file.seek(0)
                file.write(f"{n * int(open('/workspace/shared/factor').read()):4}")
            subprocess.run(["touch", f"/workspace/shared/{n}.touched"])
            return os.environ["BURLA_NODE_NAME"]
        def total(_):
            folder = Path("/workspace/shared")
            return sum(int(path.read_text()) for path in folder.glob("*.txt")), len(list(folder.glob("*.touched")))
        nodes = remote_parallel_map(write, range(60), func_cpu=0.5, return_exceptions=True)
        print(sorted(set(map(str, nodes))), set(remote_parallel_map(total, range(20))), total(0))
        Path("/workspace/shared/last").write_text("at the end")"""
    out = lab.run(source, prefix=machine("client"), BURLA_SHARED_DIR="/workspace/shared")
    assert out == "['', 'a', 'b'] {(5289, 59)} (5289, 59)\n"
    assert Path(volume("shared", api_key=lab.token).fetch("last")).read_text() == "at the end"
