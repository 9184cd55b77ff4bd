import os
import subprocess
import sys
import textwrap

from lab import ROOT

#: With `warn_unused_ignores`, each ignore is a mistake that mypy must find.
SOURCE = """
    import dataclasses
    from concurrent.futures import Future
    from typing_extensions import assert_type
    import burla_node as modal

    app = modal.App("typed")

    @app.function(gpu="A100", retries=2)
    def fit(a: int, b: str = "x") -> float:
        return 1.0

    @app.function()
    @modal.concurrent(max_inputs=2)
    async def fetch(url: str) -> bytes:
        return b""

    @app.cls()
    @dataclasses.dataclass
    class Model:
        name: str = modal.parameter(default="small")

        @modal.enter()
        def load(self) -> None: ...

        @modal.method()
        def run(self, text: str) -> int:
            return len(self.name + text)

    async def main() -> None:
        assert_type(fit.remote(1, b="y"), float)
        assert_type(await fit.remote.aio(1), float)
        assert_type(next(fit.map([1])), float)
        assert_type(fit.spawn(1).get(timeout=1), float)
        assert_type(await (await fit.spawn_map.aio([1])).get.aio(), list[float])
        assert_type(fetch.remote("u"), bytes)
        assert_type(await fetch.local("u"), bytes)
        assert_type(Model(name="big").run.remote("t"), int)
        assert_type(modal.Executor().submit(len, "t"), Future[int])
        async for one in fit.map.aio([1]):
            assert_type(one, float)
        fit.remote("1")  # type: ignore[arg-type]
        fit.spawn(1, c=2)  # type: ignore[call-arg]
        fit(1)  # type: ignore[operator]
        Model().run.remote(1)  # type: ignore[arg-type]
        Model(name=1)  # type: ignore[arg-type]
        app.function(memroy=1)  # type: ignore[call-arg]
        modal.Sandbox  # type: ignore[attr-defined]
        modal.exit()
"""


def test_a_remote_call_has_its_functions_signature_under_mypy(tmp_path):
    (tmp_path / "typed.py").write_text(textwrap.dedent(SOURCE))
    env = {**os.environ, "MYPYPATH": str(ROOT / "python" / "src")}
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "typed.py"]
    checked = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
