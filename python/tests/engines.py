"""Private Docker engines, with an image that is made of this machine's files."""

import contextlib
import os
import re
import shutil
import subprocess
import sysconfig
import tarfile
from pathlib import Path

from lab import BARE_PYTHON, ROOT, requires


def write_image(path):
    """This machine's Python with its standard library, a shell, and what those and Node are linked to."""
    library = Path(sysconfig.get_path("stdlib"))
    shell = shutil.which("sh")
    programs = [BARE_PYTHON, shell, shutil.which("node"), *library.glob("lib-dynload/*.so")]
    linked = set(re.findall(r"(/\S+) \(0x", subprocess.run(["ldd", *programs], capture_output=True, text=True).stdout))
    linked |= {
        str(one) for lib in linked for one in Path(lib).parent.glob("lib[dpr][lt]*.so.[012]") if "libc.so" in lib
    }
    unwanted = re.compile(r"/(test|site-packages|__pycache__|config-[^/]*|idlelib)$")
    with tarfile.open(path, "w", dereference=True) as image:
        for file in {BARE_PYTHON, *linked}:
            image.add(file)
        image.add(shell, "bin/sh")
        image.add(library, filter=lambda entry: None if unwanted.search(entry.name) else entry)
        link, tmp = tarfile.TarInfo("usr/local/sbin/python3"), tarfile.TarInfo("tmp")
        link.type, link.linkname, tmp.type, tmp.mode = tarfile.SYMTYPE, BARE_PYTHON, tarfile.DIRTYPE, 0o1777
        image.addfile(link)
        image.addfile(tmp)


@contextlib.contextmanager
def engine(folder, has_python=True):
    """Gives its DOCKER_HOST."""
    requires(os.geteuid() == 0 and shutil.which("dockerd"), "root and dockerd")
    if has_python:
        write_image(folder / "image.tar")
    command = ["node", ROOT / "test/harness/engine-for-pytest.js", *([folder / "image.tar"] if has_python else [])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        host = process.stdout.readline().strip()
        requires(host, "root and dockerd")
        yield host
