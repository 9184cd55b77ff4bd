"""A worker keeps its packages for the script's next map, and nothing of the last function."""

import json
import textwrap

import pytest

PRELUDE = """
import json, os, sys
from burla_node import remote_parallel_map, worker_cache
def once(function):
    [(value, pid)] = remote_parallel_map(lambda _: (function(), os.getpid()), [0])
    print(json.dumps([value, pid]))
"""


@pytest.fixture(params=["a node", "no mesh"])
def maps(request, lab):
    """Runs a script on one CPU. Returns what each `once` has given, and the process that it ran in."""
    if request.param == "a node":
        lab.add("only")
    prefix = () if lab.token else ("taskset", "--cpu-list", "0")

    def run(source, **files):
        modules = {f"{name}.py": text for name, text in files.items()}
        out = lab.run(PRELUDE + textwrap.dedent(source), files=modules, prefix=prefix)
        values, pids = zip(*map(json.loads, out.splitlines()))
        return list(values), list(pids)

    return run


def test_packages_stay_and_the_functions_own_state_starts_afresh(maps):
    source = """
        import logging, random, warnings, tally
        seen = []
        class Row:
            made = 0
        def look():
            was_there = "numpy" in sys.modules
            import numpy
            seen.append(1)
            tally.COUNT += 1
            Row.made += 1
            worker_cache[len(worker_cache)] = Row()
            log = logging.getLogger("rows")
            log.addHandler(logging.NullHandler())
            again = random.random() == random.Random(1).random()
            random.seed(1)
            is_first = "extra" not in globals() and not any(one[0] == "error" for one in warnings.filters)
            globals()["extra"] = 1
            warnings.simplefilter("error", BytesWarning)
            return was_there, len(seen), tally.COUNT, Row.made, len(worker_cache), len(log.handlers), again, is_first
        once(look)
        once(look)
        tally.COUNT = 10
        once(look)"""
    values, pids = maps(source, tally="COUNT = 0")
    assert values == [[stays, 1, count, 1, 1, 1, False, True] for stays, count in [(False, 1), (True, 1), (True, 11)]]
    assert len(set(pids)) == 1
    again, other_pids = maps(source, tally="COUNT = 0")
    assert again == values and other_pids[0] != pids[0]


def test_the_scripts_set_up_holds_as_it_is_at_each_map(maps):
    values, pids = maps("""
        import numpy
        show = lambda: str(numpy.array([1 / 3]))
        numpy.set_printoptions(precision=2)
        once(show)
        once(show)
        with numpy.printoptions(precision=4):
            once(show)
        once(show)""")
    assert values == ["[0.33]", "[0.33]", "[0.3333]", "[0.33]"]
    assert pids[0] == pids[1]


def test_what_a_call_leaves_in_the_process_does_not_reach_the_next_map(maps):
    values, _ = maps("""
        import builtins, decimal, numpy, threading, time
        def look():
            return [
                os.environ.get("LEFT"), hasattr(builtins, "left"), "/left" in sys.path, threading.active_count(),
                decimal.getcontext().prec, numpy.geterr()["over"], numpy.get_printoptions()["precision"], json.dumps(1),
            ]
        def patch():
            json.dumps = lambda _: "patched"
        def round_off():
            decimal.getcontext().prec = 3
        once(look)
        for leave in [
            lambda: os.environ.update(LEFT="1"),
            lambda: setattr(builtins, "left", 1),
            lambda: sys.path.append("/left"),
            lambda: threading.Thread(target=time.sleep, args=[60]).start(),
            lambda: numpy.seterr(over="raise"),
            lambda: numpy.set_printoptions(precision=1),
            round_off,
            patch,
        ]:
            remote_parallel_map(lambda _, leave=leave: leave() and None, [0])
            once(look)""")
    assert values == [values[0]] * 9


def test_a_warm_function_imports_after_a_cleaner_has_emptied_the_temporary_folder(lab):
    temporary = lab.dir / "tmp"
    temporary.mkdir()
    lab.add("only", TMPDIR=str(temporary))
    source = f"""
        import importlib, pathlib, shutil, burla_node
        @burla_node.App("cleaned").function()
        def work(name):
            return importlib.import_module(name).__name__
        print(work.remote("json"))
        for path in pathlib.Path({str(temporary)!r}).iterdir():
            shutil.rmtree(path)
        print(work.remote("".join(["ini", "config"])))
    """
    assert lab.run(source).split() == ["json", "iniconfig"]
