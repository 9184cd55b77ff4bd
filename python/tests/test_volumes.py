import os
import shutil
import subprocess
import uuid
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


def test_a_file_that_workers_share_is_copied_before_a_write(run, files, tmp_path):
    with open(tmp_path / "large", "wb") as large:
        large.write(b"old")
        large.truncate(130 * 2**20)
    files.put(tmp_path / "large")

    def edit(text):
        was_link = os.stat(files.path("large")).st_nlink > 1
        with open(files.path("large"), "r+b") as file:
            before = file.read(3)
            file.seek(0)
            file.write(text)
        assert text != b"bad"
        return was_link, before

    assert type(run(edit, [b"bad"], return_exceptions=True)[0]) is AssertionError
    assert run(edit, [b"new"]) == [(True, b"old")]
    assert run(edit, [b"new"])[0][1] == b"new"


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


def test_a_node_where_the_path_is_not_shared_says_so(run, capsys):
    assert run(lambda _: "/workspace/shared/x", [0]) == ["/workspace/shared/x"]
    assert "/workspace/shared is an ordinary folder on " in capsys.readouterr().err
