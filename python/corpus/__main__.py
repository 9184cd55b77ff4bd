"""Runs each program twice: with a local loop for remote_parallel_map, and on two nodes that see none of its files.

What the two runs print and write is compared. It exits with 1 if a program crashes or differs in silence.
"""

from __future__ import annotations

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.lab import ROOT, Lab

from .environments import KINDS, Environment, build, can_build
from .nodes import add_nodes
from .runs import prepare, program_names, run
from .verdicts import FAILURES, Verdict, notices_of, verdict_of

_HERE = Path(__file__).parent
#: npm has left the folder where the command was typed.
_TYPED_IN = Path(os.environ.get("INIT_CWD", ".")).resolve()


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="npm run corpus:python --", description=__doc__)
    parser.add_argument("words", nargs="*", metavar="venv|conda|NAME", help="default: all programs, from both")
    parser.add_argument(
        "--environments",
        metavar="DIR",
        type=lambda path: (_TYPED_IN / path).resolve(),
        default=_HERE / ".venv",
        help="where they are built on first use; default: python/corpus/.venv",
    )
    parser.add_argument("--own-python", action="store_true", help="leave the nodes this machine's Pythons")
    parser.add_argument("--local", action="store_true", help="start no node, and check that two local runs agree")
    parser.add_argument("--verbose", action="store_true", help="show both runs of every program")
    parser.add_argument("--run", nargs=argparse.REMAINDER, help="run no program, but this command as the nodes' client")
    args = parser.parse_args()
    args.kinds = [kind for kind in KINDS if kind in args.words] or KINDS
    args.names = [word for word in args.words if word not in KINDS] or program_names()
    unknown = sorted(set(args.names) - set(program_names()))
    if unknown:
        parser.error(f"python/corpus/programs has no {', '.join(unknown)}")
    return args


def _forget_callers_variables() -> None:
    """Libraries read variables such as OMP_NUM_THREADS and MPLBACKEND, so verdicts would depend on who runs this."""
    for name in set(os.environ) - {"PATH", "HOME", "BURLA_DEBUG"}:
        del os.environ[name]
    os.environ.update(BURLA_MDNS="off", CUDA_VISIBLE_DEVICES="", DOCKER_HOST="unix:///nonexistent/docker.sock")


@contextmanager
def _fresh_lab(args: argparse.Namespace) -> Iterator[Lab]:
    with tempfile.TemporaryDirectory(prefix="corpus-") as folder:
        lab = Lab(Path(folder).resolve())
        try:
            if not args.local:
                add_nodes(lab, [args.environments], args.own_python)
            yield lab
        finally:
            lab.stop()


def _client_variables(lab: Lab) -> dict[str, str]:
    """Those that make a script use this mesh, and the burla_node of this clone."""
    return {
        "BURLA_API_KEY": lab.token or "",
        "BURLA_HOME": str(lab.dir / "client"),
        "BURLA_MDNS": "off",
        "PYTHONPATH": str(ROOT / "python" / "src"),
    }


def _judge(name: str, environment: Environment, lab: Lab, args: argparse.Namespace) -> Verdict:
    home = lab.dir / "user"
    home.mkdir(exist_ok=True)
    shell = {**os.environ, **environment.activated(os.environ["PATH"]), "HOME": str(home), "LANG": "C.UTF-8"}
    with_loop = {**shell, "PYTHONPATH": str(_HERE / "local_loop")}
    with_mesh = {**shell, **_client_variables(lab)}
    folder = home / name
    prepare(name, folder, environment.python, shell)
    local = run(folder, environment.python, with_loop)
    started = time.monotonic()
    remote = run(folder, environment.python, with_loop if args.local else with_mesh)
    seconds = time.monotonic() - started

    verdict = verdict_of(name, local, remote)
    print(f"{environment.kind:5} {name:32} {seconds:5.1f} s  {verdict.value}")
    if args.verbose or verdict not in (Verdict.SAME, Verdict.SAME_WITH_NOTICE):
        print(local.transcript("local loop") + remote.transcript("second run" if args.local else "mesh"))
    else:
        for notice in notices_of(remote):
            print(f"      {notice}")
    return verdict


def _print_counts(kind: str, verdicts: dict[str, Verdict]) -> None:
    print(f"\n{len(verdicts)} programs, from {kind}")
    for wanted in Verdict:
        names = [name for name, verdict in verdicts.items() if verdict is wanted]
        listed = f": {', '.join(names)}" if names and wanted is not Verdict.SAME else ""
        if names or wanted is not Verdict.BROKEN:
            print(f"{len(names):5} {wanted.value}{listed}")


def _run_command(args: argparse.Namespace) -> int:
    callers = dict(os.environ)
    _forget_callers_variables()
    with _fresh_lab(args) as lab:
        return subprocess.call(args.run, cwd=_TYPED_IN, env={**callers, **_client_variables(lab)})


def _run_programs(args: argparse.Namespace) -> int:
    environments = []
    for kind in args.kinds:
        if can_build(kind):
            environments.append(build(kind, args.environments))
        else:
            print(f"skipped: {kind} needs micromamba on the PATH", file=sys.stderr)
    _forget_callers_variables()

    verdicts = {}
    for environment in environments:
        # Fresh nodes for each, so that neither gains by what the other has sent.
        with _fresh_lab(args) as lab:
            verdicts[environment.kind] = {name: _judge(name, environment, lab, args) for name in args.names}
    for kind, by_name in verdicts.items():
        _print_counts(kind, by_name)
    has_failure = any(verdict in FAILURES for by_name in verdicts.values() for verdict in by_name.values())
    return 1 if has_failure else 0


if __name__ == "__main__":
    # So that the nodes are stopped, and their folders removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    arguments = _parse_arguments()
    sys.exit(_run_command(arguments) if arguments.run else _run_programs(arguments))
