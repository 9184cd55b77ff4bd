import os
import re
import shutil
import subprocess
import sysconfig
import tarfile
from pathlib import Path

import numpy
import pytest
from lab import BARE_PYTHON, ROOT, VERSION, Lab, requires

from burla_node import NoCapacityError, OutOfMemoryError, remote_parallel_map, volume


def write_image(path):
    """This machine's Python with its standard library, and what it and Node are linked to."""
    library = Path(sysconfig.get_path("stdlib"))
    programs = [BARE_PYTHON, shutil.which("node"), *library.glob("lib-dynload/*.so")]
    linked = set(re.findall(r"(/\S+) \(0x", subprocess.run(["ldd", *programs], capture_output=True, text=True).stdout))
    linked |= {
        str(one) for lib in linked for one in Path(lib).parent.glob("lib[dpr][lt]*.so.[012]") if "libc.so" in lib
    }
    unwanted = re.compile(r"/(test|site-packages|__pycache__|config-[^/]*|idlelib)$")
    with tarfile.open(path, "w", dereference=True) as image:
        for file in {BARE_PYTHON, *linked}:
            image.add(file)
        image.add(library, filter=lambda entry: None if unwanted.search(entry.name) else entry)
        link, tmp = tarfile.TarInfo("usr/local/sbin/python3"), tarfile.TarInfo("tmp")
        link.type, link.linkname, tmp.type, tmp.mode = tarfile.SYMTYPE, BARE_PYTHON, tarfile.DIRTYPE, 0o1777
        image.addfile(link)
        image.addfile(tmp)


@pytest.fixture(scope="module")
def docked(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("docked"))
    requires(os.geteuid() == 0 and shutil.which("dockerd"), "root and dockerd")
    write_image(lab.dir / "image.tar")
    command = ["node", ROOT / "test/harness/engine-for-pytest.js", lab.dir / "image.tar"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as engine:
        host = engine.stdout.readline().strip()
        requires(host, "root and dockerd")
        lab.add("docked", DOCKER_HOST=host, BURLA_PYTHON="none")
        yield lab
        lab.stop()


def test_a_function_runs_in_an_image_with_its_packages_and_the_shared_folder(docked, capsys):
    def write(n):
        print("inside", n)
        numpy.save(f"/workspace/shared/{n}.npy", numpy.arange(n))
        return os.path.exists("/.dockerenv"), Path("/data/given").read_text()

    def total(_):
        sums = remote_parallel_map(lambda n: int(numpy.load(f"/workspace/shared/{n}.npy").sum()), [3, 4])
        return sums, os.path.exists("/.dockerenv")

    data = volume("data", api_key=docked.token)
    data.put(b"in", "given")
    options = {"image": "python", "api_key": docked.token}
    assert remote_parallel_map(write, [3, 4], volumes={"/data": data}, **options) == [(True, "in")] * 2
    assert sorted(capsys.readouterr().out.splitlines()) == ["inside 3", "inside 4"]
    assert remote_parallel_map(total, [0], **options) == [([3, 6], True)]


def test_a_container_keeps_to_its_memory(docked):
    with pytest.raises(OutOfMemoryError):
        remote_parallel_map(lambda n: len(b"x" * n), [600 * 2**20], func_ram=0.1, image="python", api_key=docked.token)


def test_an_image_without_that_python_is_named(docked):
    with pytest.raises(NoCapacityError, match=f"the function is in Python {VERSION}, and the image bare has no Python"):
        remote_parallel_map(abs, [1], image="bare", api_key=docked.token)
