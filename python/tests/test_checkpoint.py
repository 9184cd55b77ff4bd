import pytest

from burla_node import ConfigurationError, remote_parallel_map

SCRIPT = """{blank}
import dataclasses, decimal, enum, os
import burla_node, helper

class Kind(enum.Enum):
    A = 1

@dataclasses.dataclass
class Sample:
    n: int
    kind: Kind = Kind.A
    def weight(self):
        return {weight}

WORDS, SCALE = {{"alpha", "beta", "gamma", "delta"}}, {scale}
helper.OFFSET = {offset}
decimal.getcontext().prec = {digits}

from helper import LOCK

def first(): ...
def second(): ...
def third(): ...

def work(sample):
    first(), second(), third()
    import lazy
    assert not LOCK.locked()
    print("computed", sample.n)
    assert sample.n != 3 or not os.path.exists("{broken}")
    return Sample(sample.n * SCALE * sample.weight() + helper.shift() + lazy.VALUE + len(WORDS - {{"x", "y"}}))

samples = [Sample(n) for n in range({count})]
results = burla_node.remote_parallel_map(work, samples, checkpoint="run.log", return_exceptions=True)
print("results", [one.n if type(one) is Sample else None for one in results])
"""
HELPER = "import threading\nLOCK, OFFSET = threading.Lock(), 0\ndef shift(): return OFFSET + {shift}"


def test_a_later_run_computes_only_what_is_missing_unless_the_function_has_changed(studio, tmp_path):
    state = {"blank": "", "weight": 1, "scale": 1, "offset": 0, "count": 4, "shift": 0, "lazy": 0, "digits": 28}

    def run(**changes):
        state.update(changes)
        files = {
            "main.py": SCRIPT.format(**state, broken=tmp_path / "broken"),
            "helper.py": HELPER.format(**state),
            "lazy.py": f"VALUE = {state['lazy']}",
        }
        *computed, results = studio.shell(studio.folder_with("resumed", files), "python", "-B", "main.py")[
            0
        ].splitlines()
        return sorted(int(line.split()[1]) for line in computed), eval(results.removeprefix("results"))

    (tmp_path / "broken").touch()
    assert run() == ([0, 1, 2, 3], [4, 5, 6, None])
    (tmp_path / "broken").unlink()
    assert run(count=5, blank="\n# A comment moves every line.") == ([3, 4], [4, 5, 6, 7, 8])
    assert run(count=2) == ([], [4, 5])
    assert run(scale=2) == ([0, 1], [4, 6])
    assert run(weight=2) == ([0, 1], [4, 8])
    assert run(offset=10) == ([0, 1], [14, 18])
    assert run(shift=100) == ([0, 1], [114, 118])
    assert run(lazy=1000) == ([0, 1], [1114, 1118])
    assert run(digits=5) == ([0, 1], [1114, 1118])
    assert run() == ([], [1114, 1118])


def test_a_checkpoint_needs_a_path_and_a_script_that_waits(tmp_path):
    with pytest.raises(ConfigurationError, match="must be the path"):
        remote_parallel_map(abs, [1], checkpoint=True)
    with pytest.raises(ConfigurationError, match="detached"):
        remote_parallel_map(abs, [1], checkpoint=tmp_path / "run.log", detach=True)
