"""Workers have the user's modules and the script's `__main__` as the script has them."""

import pickle

import pytest

from burla_node._worker.reviving import revive_function

CHECK = """
from burla_node import remote_parallel_map
def same(**functions):
    remote = remote_parallel_map(lambda name: functions[name](), list(functions), max_parallelism=1)
    for (name, function), result in zip(functions.items(), remote):
        assert result == function(), (name, result, function())
"""

LAB = {
    "check.py": CHECK,
    "config.py": """
        import argparse, dataclasses, enum, functools, os, random, sqlite3, threading, uuid
        from pathlib import Path
        ROOT = Path(__file__).parent
        THRESHOLD, DOOMED, SIZE = 1, 1, 2
        RUN_ID, PID, MISSING = uuid.uuid4().hex, os.getpid(), object()
        SETTINGS = {"rate": 1, "nested": {"depth": 1}, "data": ROOT / "lab" / "unit.txt"}
        OUT = ROOT / "out"
        ARGS = argparse.Namespace(epochs=1)
        DB, LATER = sqlite3.connect(":memory:"), None
        RNG = random.Random()
        class Mode(enum.Enum):
            FAST = 1
        @dataclasses.dataclass
        class Options:
            level: int = 1
            scale = 1
        OPTIONS = Options()
        class Store:
            def __init__(self):
                self.lock, self.items = threading.Lock(), []
            def describe(self):
                return "plain"
        STORE = Store()
        def scale(x, options=OPTIONS):
            return x * THRESHOLD * options.level
        def greet():
            return "hello"
        def shout():
            return greet().upper()
        def make_adder(n):
            return lambda: n + THRESHOLD
        def counter():
            count = 0
            def step():
                nonlocal count
                count += 1
                return count
            return step
        tick = counter()
        @functools.singledispatch
        def show(value):
            return "any"
        class Plugin:
            known = []
            def __init_subclass__(cls):
                Plugin.known.append(cls)
        def has_connection():
            return LATER is not None""",
    "lab/__init__.py": "",
    "lab/unit.txt": "kg",
    "lab/registry.py": """
        MODELS = {}
        def register(kind):
            assert kind.__name__ not in MODELS
            MODELS[kind.__name__] = kind.__name__.lower()
            return kind""",
    "lab/linear.py": "from .registry import register\n@register\nclass Linear: pass",
    "lab/user.py": "from config import SETTINGS, THRESHOLD, greet",
    "lab/table.py": "import config\nTABLE = bytes(config.SIZE)\nHUGE = bytes(300 * 2**20)\nROWS = list(range(50_000))",
    "spaced/part.py": "VALUE = 1",
    "keys.py": "KEY = None",
}

CHANGES = """
import functools, importlib.util, sqlite3, sys
import config, keys, lab.linear, lab.user, spaced.part
from config import DB, MISSING, SETTINGS, Mode
config.SIZE = 100_000
import lab.table
config.THRESHOLD, config.ADDED, config.OUT = 100, [1], config.Path("/elsewhere")
del config.DOOMED
SETTINGS["rate"] = 2
nested = SETTINGS["nested"]
nested["depth"] = 3
config.ARGS.epochs = config.OPTIONS.level = config.Options.scale = spaced.part.VALUE = 7
config.STORE.items.append("a")
config.Store.describe = lambda self: f"patched {self.items}"
config.tick()
config.show.register(int, lambda value: "int")
class Mine(config.Plugin): pass
lab.table.ROWS[25_000] = -1
original = config.greet
config.greet = functools.wraps(original)(lambda: original() + suffix)
suffix = "!"
keys.KEY = "hunter" + "2"
config.LATER = sqlite3.connect(":memory:")
spec = importlib.util.spec_from_file_location("plugins.far", "spaced/part.py")
far = sys.modules["plugins.far"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(far)
far.VALUE = 5

from check import remote_parallel_map, same
def late_import():
    from lab import linear, registry
    return registry.MODELS, linear.Linear
def locked():
    with config.STORE.lock:
        return config.STORE.describe()
same(
    rebound=lambda: (config.scale(2), config.ADDED, hasattr(config, "DOOMED"), config.OUT),
    from_the_clock=lambda: config.RUN_ID,
    in_place=lambda: (config.SETTINGS["rate"], config.ARGS, config.Options.scale),
    one_object=lambda: (SETTINGS is config.SETTINGS is lab.user.SETTINGS, nested is config.SETTINGS["nested"], nested),
    imported_earlier=lambda: (lab.user.THRESHOLD, lab.user.greet()),
    imported_later=lambda: (len(lab.table.TABLE), len(lab.table.HUGE), lab.table.ROWS[25_000]),
    patched=lambda: config.shout(),
    locked=locked,
    closure=config.make_adder(1),
    captured=lambda: config.tick(),
    connection=lambda: DB is config.DB and DB.execute("select 1").fetchone(),
    beside=lambda: SETTINGS["data"].read_text(),
    registry=lambda: lab.registry.MODELS,
    late_import=late_import,
    registered=lambda: (config.show(1), config.Plugin.known, Mine),
    others=lambda: (spaced.part.VALUE, far.VALUE),
    values=lambda: (MISSING, Mode.FAST, config.Options(3)),
)
def inner(_):
    return config.scale(1), config.shout(), SETTINGS is config.SETTINGS
def outer(marker, mode):
    is_own = config.PID == config.os.getpid() and config.SETTINGS["data"].parent.parent == config.ROOT
    return marker is config.MISSING, mode is Mode.FAST, is_own, config.has_connection(), remote_parallel_map(inner, [0])
assert remote_parallel_map(outer, [(MISSING, Mode.FAST)]) == [(True, True, True, False, [inner(0)])]

from burla_node._capture import capture
code = capture(outer, [0]).code
assert keys.KEY.encode() not in code and len(code) < 2**20
assert capture(lambda: config.RNG, [0]).code.count(b"Random") == capture(lambda: config.SIZE, [0]).code.count(b"Random")
"""


def finished(mesh, source, files=None, **options):
    """Its notices about modules."""
    script = mesh.start(source, files, **options)
    _, err = script.communicate()
    assert script.returncode == 0, err
    return [line for line in err.splitlines() if "workers" in line and "import" in line]


@pytest.mark.parametrize("first", ["import burla_node", ""], ids=["burla_node first", "burla_node last"])
def test_modules_have_what_the_script_has_changed_in_them(mesh, first):
    # Nothing tells what an earlier import has seen, so the large table is not built from the script's size then.
    changes = CHANGES if first else CHANGES.replace("100_000", "100")
    [notice] = finished(mesh, first + changes, LAB)
    assert "workers have config.LATER as importing" in notice


def test_modules_are_as_they_were_imported_whatever_becomes_of_their_files(mesh):
    model = "STEP = 1\ndef f():\n    return STEP + 1\nclass A:\n    def g(self):\n        return 1\n"
    files = {"check.py": CHECK, **{f"{name}.py": model for name in ("cached", "bare", "edited", "gone", "reloaded")}}
    source = """
        import importlib, os, pathlib, sys
        def edit(name):
            path = pathlib.Path(f"{name}.py")
            path.write_text("# more\\n" + path.read_text().replace("1", "1000"))
        sys.dont_write_bytecode = False
        import cached
        sys.dont_write_bytecode = True
        import bare
        sys.dont_write_bytecode = False
        edit("cached"), edit("bare")
        from check import same
        import edited, gone, reloaded
        from reloaded import f as old
        edit("edited"), edit("reloaded"), os.remove("gone.py")
        importlib.reload(reloaded)
        modules = (cached, bare, edited, gone, reloaded)
        same(old=old, **{one.__name__: lambda one=one: (one.f(), one.A().g()) for one in modules})"""
    [notice] = finished(mesh, source, files)
    assert "bare.py has changed since it was imported" in notice


def test_a_notebook_counts_as_a_script(mesh):
    cells = [
        "%load_ext autoreload\n%autoreload 2\nimport model\nmodel.TABLE['a'] = 2",
        "from check import *\nimport pickle\nclass Row: pass\ndef dump(): return pickle.dumps(Row())",
        "same(before=lambda: model.f())\nassert type(pickle.loads(remote_parallel_map(dump, [()])[0])) is Row",
        "import os\ntext = open('model.py').read()\nopen('model.py', 'w').write(text.replace('+ 1', '+ 50'))",
        "os.utime('model.py', (2**31, 2**31))",
        "assert model.f() > 50\nsame(after=lambda: model.f())",
    ]
    source = f"""
        from IPython.core.interactiveshell import InteractiveShell
        for cell in {cells!r}:
            InteractiveShell.instance().run_cell(cell, store_history=True).raise_error()"""
    files = {"check.py": CHECK, "model.py": "TABLE = {'a': 1}\ndef f():\n    return TABLE['a'] + 1"}
    assert finished(mesh, source, files, IPYTHONDIR=str(mesh.dir / "ipython")) == []


def test_a_module_that_only_a_late_input_names_gets_a_notice(mesh):
    source = """
        import burla_node, shapes
        shapes.Square.side = 2
        burla_node.remote_parallel_map(str, iter([1, shapes.Square]), return_exceptions=True)"""
    [notice] = finished(mesh, source, {"shapes.py": "class Square: side = 1"})
    assert "Write `import shapes` in the function" in notice


def test_pickle_and_pools_find_the_scripts_definitions(mesh):
    source = """
        import concurrent.futures, dataclasses, functools, multiprocessing, pickle, sys
        from burla_node import remote_parallel_map
        import config
        print("top")
        config.FACTOR = 3
        NOTHING = object()
        calls = []
        class Outer:
            @dataclasses.dataclass
            class Inner:
                x: int
        class OnlyInBytes:
            def answer(self):
                return len(calls)
        def logged(function):
            @functools.wraps(function)
            def wrapper(x):
                return function(x)
            return wrapper
        @logged
        def scaled(x):
            return Outer.Inner(x * config.FACTOR)
        def late(x):
            return -x
        def in_pool(method, function):
            context = multiprocessing.get_context(method)
            if method == "forkserver":
                with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                    return list(pool.map(function or scaled, [1]))
            with context.Pool(1) as pool:
                return pool.map(function or scaled, [1])
        inputs = [("fork", None), ("spawn", None), ("forkserver", scaled), ("spawn", late)]
        assert remote_parallel_map(in_pool, iter(inputs)) == [[Outer.Inner(3)]] * 3 + [[-1]]

        def work(data, marker):
            calls.append(1)
            loaded = pickle.loads(data)
            nested = remote_parallel_map(scaled, [2])
            return pickle.dumps([scaled, scaled(1)]), loaded, loaded.answer(), scaled, nested, marker is NOTHING
        [(data, loaded, *rest)] = remote_parallel_map(work, [(pickle.dumps(OnlyInBytes()), NOTHING)])
        assert pickle.loads(data) == [scaled, Outer.Inner(3)]
        assert rest == [1, scaled, [Outer.Inner(6)], True]
        assert type(loaded) is OnlyInBytes and OnlyInBytes.answer.__globals__ is globals() and calls == []
        remote_parallel_map(scaled, [5], detach=True)"""
    script = mesh.start(source, {"config.py": "FACTOR = 1"})
    out, err = script.communicate()
    assert (script.returncode, out) == (0, "top\n"), err
    job = err.partition('from_id("')[2].partition('"')[0]
    assert mesh.run(f"import burla_node; print(burla_node.Job.from_id('{job}').get())") == "[Outer.Inner(x=15)]\n"


def test_the_decorators_of_functools_work_anywhere(mesh):
    source = """
        import functools, pickle
        from check import remote_parallel_map, same
        @functools.cache
        def fibonacci(n):
            return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
        def closure(k):
            @functools.lru_cache(maxsize=3, typed=True)
            def power(n):
                return k * power(n - 1) if n else 1
            return lambda: (power(2), power(2.0), power.cache_info(), power.cache_parameters())
        @functools.singledispatch
        def show(value):
            return "any"
        @show.register
        def _(value: list):
            return [show(one) for one in value]
        class Model:
            @functools.lru_cache(None)
            def double(self, x):
                return 2 * x
            @staticmethod
            @functools.cache
            def load():
                return 10
            @functools.cached_property
            def size(self):
                return self.load()
            @functools.singledispatchmethod
            def kind(self, value):
                return "any"
            @kind.register
            def _(self, value: int):
                return "int"
        bare = functools.lru_cache(2)(functools.partial(pow, 2))
        same(
            recursive=lambda: (fibonacci(60), fibonacci.cache_info()),
            named=lambda: pickle.loads(pickle.dumps(fibonacci)) is fibonacci,
            closure=closure(3),
            dispatch=lambda: show([1, [2]]),
            methods=lambda: (Model().double(2), Model().size, Model().kind(1), Model().kind("")),
            bare=lambda: bare(3),
            bound=functools.partial(Model().double, 4),
        )
        assert remote_parallel_map(fibonacci, [10]) == [55]
        assert remote_parallel_map(lambda _: functools.cache(lambda: 4), [0])[0]() == 4"""
    assert finished(mesh, source, {"check.py": CHECK}) == []


def test_code_of_version_1_still_loads():
    code = {"version": 1, "entry": pickle.dumps(abs), "hasClasses": False}
    assert revive_function(code, None) == (abs, {})
