"""`Image`: a node's own environment for a function, or a Docker image that one node builds."""

import functools
import http.server
import os
import sys
import threading
from pathlib import Path

import pytest
from engines import engine
from lab import BARE_PYTHON, ROOT, VERSION, requires
from venvs import Studio, write_wheel

from burla_node import ConfigurationError, Image
from burla_node._app.requirements import lines_in


@pytest.fixture
def lab(tmp_path):
    lab = Studio(tmp_path)
    yield lab
    lab.stop()


@pytest.fixture
def index(tmp_path):
    (folder := tmp_path / "index").mkdir()
    for version in ("1.0", "2.0"):
        write_wheel(folder, "driver", {"driver.py": f"VERSION = '{version}'"}, version)
    heavy = {"heavy.py": "import driver\nORIGIN = 'index'\ndef main(): print('script of', ORIGIN)"}
    write_wheel(folder, "heavy", heavy, requires=["driver"], entry_points_txt="[console_scripts]\nheavy = heavy:main")
    return folder


def other_python():
    homes = [*Path.home().glob(".pyenv/versions/3.*"), *Path.home().glob(".conda/envs/*"), Path("/usr")]
    found = [one for home in homes for one in sorted(home.glob("bin/python3.*")) if one.suffix[1:].isdigit()]
    others = [one for one in found if one.name != f"python{VERSION}" and int(one.suffix[1:]) >= 9]
    requires(others, "a second version of Python")
    return max(others, key=lambda one: int(one.suffix[1:]))


@pytest.mark.parametrize("installer", ["pip", "uv"])
def test_a_function_has_its_images_packages_in_place_of_the_scripts(lab, index, tmp_path, installer):
    lab.venv.install("driver", {"driver.py": "VERSION = 'client'"})
    lab.venv.install("local", {"local.py": ""})
    (programs := tmp_path / "bin").mkdir()
    if installer == "uv":
        (programs / "uv").symlink_to(Path(sys.executable).with_name("uv"))
    settings = {"PATH": f"{programs}:{os.environ['PATH']}", "UV_NO_CACHE": "1", "HOME": str(tmp_path)}
    daemon = lab.add_blind("a", **settings)
    source = f"""
        import subprocess, importlib.util, helper
        offline = dict(find_links="{index}", extra_options="--no-index")
        image = modal.Image.debian_slim("{VERSION}").pip_install("driver==1.0", **offline)
        image = image.uv_pip_install(requirements=["requirements.txt"], **offline).env({{"SITE": "lab"}})

        with image.imports():
            from heavy import ORIGIN

        @app.function()
        def plain():
            import driver
            return driver.VERSION

        @app.function(image=image, secrets=[modal.Secret.from_dict({{"KEY": "k"}})])
        def describe():
            import driver
            script = subprocess.check_output(["heavy"], text=True).strip()
            has_local = importlib.util.find_spec("local") is not None
            return ORIGIN, driver.VERSION, script, has_local, os.environ["SITE"], os.environ["KEY"], helper.NAME

        assert describe.remote() == ("index", "1.0", "script of index", False, "lab", "k", "mine")
        nested = lambda: modal.Executor().submit(lambda: __import__("heavy").ORIGIN).result()
        assert app.function(image=image)(nested).remote() == "index"
        assert app.function(image=image)(lambda: plain.remote()).remote() == "client"
    """
    files = {"helper.py": "NAME = 'mine'", "requirements.txt": "heavy  # with the driver\n"}
    lab.check(source, files=files)
    missing = f"""
        image = modal.Image.debian_slim().pip_install("absent", find_links="{index}", extra_options="--no-index")
        print(raised(modal.NoCapacityError, app.function(image=image)(abs).remote, 1))
    """
    out, _ = lab.check(missing)
    assert f"cannot be installed: {installer} failed" in out and "absent" in out

    # It is installed once, and outlasts a restart.
    for wheel in index.iterdir():
        wheel.unlink()
    daemon.terminate()
    daemon.wait()
    lab.add_blind("a", **settings)
    lab.check(source, files=files)


def test_a_node_with_no_python_installs_for_the_one_that_it_borrows(lab, index):
    lab.add_bare("a")
    lab.check(f"""
        image = modal.Image.debian_slim().pip_install("heavy", find_links="{index}", extra_options="--no-index")

        @app.function(image=image)
        def origin():
            return __import__("heavy").ORIGIN

        assert origin.remote() == "index"
    """)


def test_an_image_works_with_no_mesh(lab, index):
    lab.check(f"""
        image = modal.Image.debian_slim().pip_install("heavy", find_links="{index}", extra_options="--no-index")
        assert app.function(image=image)(lambda: __import__("heavy").ORIGIN).remote() == "index"
    """)


def test_a_function_runs_on_another_version_of_python(lab, index):
    python = other_python()
    version = python.name.removeprefix("python")
    lab.add_blind("a", "--cpus", "2", BURLA_PYTHON=f"{BARE_PYTHON}:{python}")
    source = f"""
        import dataclasses, sys, helper
        import burla_node as modal
        app = modal.App("other")
        image = modal.Image.debian_slim("{version}")
        image = image.pip_install("heavy", find_links="{index}", extra_options="--no-index")
        with image.imports():
            import heavy

        @dataclasses.dataclass
        class Seen:
            python: str

        def seen():
            return Seen("{{}}.{{}}".format(*sys.version_info))

        @app.function()
        def usual():
            return seen()

        @app.cls(image=image)
        class Model:
            name: str = modal.parameter()

            @modal.method()
            def run(self, given):
                return self.name, given, seen(), usual.remote(), heavy.ORIGIN, helper.NAME

        @app.local_entrypoint()
        def main():
            run, expected = Model(name="m").run, ("m", seen(), Seen("{version}"), seen(), "index", "mine")
            assert run.remote(seen()) == run.spawn(seen()).get() == expected
            try:
                run.remote(lambda: 1)
            except modal.SerializationError as error:
                print(error)

        if __name__ == "__main__":
            main()
    """
    folder = lab.folder_with("other", {"main.py": source, "helper.py": "NAME = 'mine'"})
    for command in (["python"], ["burla-node", "run"]):
        assert f"<lambda> is from Python {VERSION}" in lab.shell(folder, *command, "main.py")[0]
    absent = """
        @app.function(image=modal.Image.debian_slim("3.99"))
        def one(): ...
        print(raised(modal.NoCapacityError, one.remote))
    """
    assert "uv python install 3.99" in lab.check(absent)[0]


def test_one_node_builds_a_docker_image_and_the_other_copies_it(lab):
    with engine(lab.dir) as first, engine(lab.dir, has_python=False) as second:
        lab.add_blind("a", DOCKER_HOST=first, BURLA_PYTHON="none")
        lab.add_blind("b", DOCKER_HOST=second, BURLA_PYTHON="none")
        source = """
            image = (
                modal.Image.from_registry("python")
                .env({"QUOTED": 'a "$b" \\\\ c'})
                .workdir("/made here")
                .run_commands("python3 -c 'import uuid; print(uuid.uuid4())' > id", 'printf %s "$QUOTED" > quoted')
                .entrypoint(["/bin/sh", "-c", 'ENTERED=yes exec "$@"', "sh"])
            )

            @app.function(image=image, volumes={"/data": modal.Volume.from_name("boxed")}, min_containers=2)
            def look(n):
                time.sleep(0.1)
                open(f"/data/{n}", "w").close()
                assert open("/made here/quoted").read() == os.environ["QUOTED"] == 'a "$b" \\\\ c'
                assert os.environ["ENTERED"]
                return modal.current_call().node, open("/made here/id").read()

            seen = set()
            until(lambda: seen.update(look.map(range(4))) or len({node for node, _ in seen}) == 2)
            (made,) = {made for _, made in seen}
            assert len(modal.Volume.from_name("boxed").listdir("/")) == 4
            print(made)
        """
        (out, err), (again, quiet) = lab.check(source), lab.check(source)
        assert out == again and "is building an image" in err and "building" not in quiet
        failing = """
            image = modal.Image.from_registry("python").run_commands("echo $((6 * 7)) went wrong; exit 3")
            print(raised(modal.ConfigurationError, app.function(image=image)(abs).remote, 1))
        """
        assert "42 went wrong" in lab.check(failing)[0]
        lab.stop()


def test_packages_are_installed_into_a_docker_image(lab):
    """The engine has no network, so `apt-get` and pip are stand-ins that note their arguments."""
    with engine(lab.dir) as host:
        lab.add_blind("a", DOCKER_HOST=host, BURLA_PYTHON="none")
        lab.check(f"""
            import shlex
            note = "#!/bin/sh\\necho \\"$@\\" >> /noted\\n"
            image = modal.Image.from_registry("python").env({{"PATH": "/bin:/usr/local/sbin"}})
            for path in ("/bin/apt-get", "/bin/python{VERSION}"):
                write = f"import os; open({{path!r}}, 'w').write({{note!r}}); os.chmod({{path!r}}, 0o755)"
                image = image.run_commands(shlex.join(["python3", "-c", write]))
            image = image.apt_install("git", ["a b"]).pip_install("x>=1; os_name == 'posix'", pre=True)
            read = lambda: [open(name).read().splitlines() for name in ("/noted", "/tmp/burla-requirements.txt")]
            noted, requirements = app.function(image=image)(read).remote()
            assert noted[:2] == ["update", "install -y git a b"]
            assert noted[2].startswith("-m pip install --no-cache-dir --pre -r")
            assert requirements == ["x>=1; os_name == 'posix'"]
        """)
        lab.stop()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_requirements_file_is_read_as_pip_reads_it(tmp_path, encoding):
    (tmp_path / "base.txt").write_text("numpy==2.0 \\\n  --hash=sha256:ab\n")
    text = "# née\r\n-r base.txt\r\n\r\n--extra-index-url https://example.org/#x\r\nsix  # why\r\n"
    (tmp_path / "all.txt").write_bytes(text.encode(encoding))
    words = [line.split() for line in lines_in(tmp_path / "all.txt")]
    assert words == [["numpy==2.0", "--hash=sha256:ab"], ["--extra-index-url", "https://example.org/#x"], ["six"]]
    (tmp_path / "base.txt").write_text("-e .")
    with pytest.raises(ConfigurationError, match="does not have your files"):
        lines_in(tmp_path / "all.txt")


STAND_IN_FOR_TRANSFORMERS = """
import types

class AutoTokenizer:
    from_pretrained = classmethod(lambda kind, name: kind())
    decode = lambda self, tokens, **_: " ".join(tokens)

    def apply_chat_template(self, chat, **_):
        return {"input_ids": types.SimpleNamespace(words=chat[0]["content"].split(), shape=(1, 5))}

class AutoModelForCausalLM:
    from_pretrained = classmethod(lambda kind, name, **_: kind())
    generate = lambda self, input_ids, **_: [input_ids.words[:7]]
"""


def test_the_summarise_example_runs_with_a_stand_in_for_its_model(lab, index, tmp_path):
    write_wheel(index, "torch", {"torch.py": ""})
    write_wheel(index, "transformers", {"transformers.py": STAND_IN_FOR_TRANSFORMERS})
    (tmp_path / "uv.toml").write_text(f'no-index = true\nfind-links = ["{index}"]\nno-cache = true\n')
    lab.add_blind("a", PIP_NO_INDEX="1", PIP_FIND_LINKS=str(index), UV_CONFIG_FILE=str(tmp_path / "uv.toml"))
    (tmp_path / "page.html").write_text("<p>Rivers <b>rise</b> in spring.</p>")
    serving = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), serving) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/page.html"
        folder = lab.folder_with(
            "summarise", {"main.py": (ROOT / "examples/summarise/main.py").read_bytes(), "urls.txt": url}
        )
        job = lab.shell(folder, "burla-node", "run", "main.py::start", "--urls", "urls.txt")[0].strip()
        out, err = lab.shell(folder, "burla-node", "run", "main.py::collect", "--job", job, "--check")
        server.shutdown()
    assert out.startswith(f"{url}\n  Rivers rise\n") and "the same summaries" in err


def test_a_patch_level_of_python_gets_a_notice(capsys):
    assert Image.debian_slim(python_version="3.12.4").python_version == "3.12"
    assert "not only 3.12.4" in capsys.readouterr().err
