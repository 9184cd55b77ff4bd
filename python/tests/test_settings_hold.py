"""What a script has set up holds in its calls, or the script is told that it does not."""

from lab import ROOT

OF_A_BUSY_MACHINE = ("speculate", "waiting for CPU time")


def outcome(mesh, source, **options):
    """What a script has printed, its notices, and the rest of its stderr."""
    script = mesh.start(source, **options)
    out, err = script.communicate()
    assert script.returncode == 0, err
    lines = [line for line in err.splitlines() if not any(words in line for words in OF_A_BUSY_MACHINE)]
    notices = [line.removeprefix("burla-node: ") for line in lines if line.startswith("burla-node: ")]
    return out.splitlines(), notices, [line for line in lines if not line.startswith("burla-node: ")]


def assert_one_each(notices, *words):
    assert [sum(word in notice for notice in notices) for word in words] == [1] * len(words), notices
    assert len(notices) == len(words), notices


def installed(name, files):
    """As pip lays a distribution out."""
    record = "".join(f"{path},,\n" for path in files)
    info = {f"{name}-1.dist-info/METADATA": f"Name: {name}\nVersion: 1\n", f"{name}-1.dist-info/RECORD": record}
    return {f"site/{path}": text for path, text in {**files, **info}.items()}


def test_calls_log_and_warn_as_a_local_loop_does(mesh):
    files = {
        "model.py": """
            import logging
            logging.basicConfig(level=logging.ERROR)
            log = logging.getLogger("model")
        """,
        "late.py": """
            import logging, sys, warnings
            log = logging.getLogger("late")
            log.addHandler(logging.StreamHandler(sys.stdout))
            log.propagate = False
            warnings.simplefilter("always", UserWarning)
        """,
    }
    source = """
        import logging, logging.config, sys, warnings
        import late, model, numpy
        from burla_node import remote_parallel_map

        class Loud(logging.Formatter):
            def format(self, record):
                return super().format(record).upper()

        class Drift(UserWarning): pass
        class SlowDrift(Drift): pass

        logging.addLevelName(25, "NOTE")
        logging.config.dictConfig({
            "version": 1,
            "disable_existing_loggers": False,
            "formatters": {"loud": {"()": Loud, "fmt": "%(levelname)s|%(name)s|%(message).40s"}},
            "handlers": {"out": {"class": "logging.StreamHandler", "stream": sys.stdout, "formatter": "loud"}},
            "root": {"level": "DEBUG", "handlers": ["out"]},
            "loggers": {"quiet": {"level": "ERROR"}},
        })
        logging.disable(logging.DEBUG)
        model.log.addFilter(lambda record: "secret" not in record.msg)
        logging.captureWarnings(True)
        warnings.formatwarning = lambda message, *_: str(message)
        warnings.filterwarnings("error", category=Drift)
        warnings.filterwarnings("ignore", category=numpy.exceptions.ComplexWarning)

        def work(_):
            import late
            late.log.info("once")
            model.log.log(25, "custom"); model.log.info("secret"); model.log.debug("disabled")
            logging.getLogger("quiet.inner").warning("too low")
            logging.basicConfig(level=logging.ERROR)
            logging.info("of the root")
            warnings.warn("hushed"); warnings.warn("captured")
            numpy.array([1j]).astype(float)
            for category in (SlowDrift, FutureWarning):
                try:
                    warnings.warn("raised", category)
                except Warning as error:
                    print(type(error).__name__)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "hush")
            work(0)
            print("---")
            remote_parallel_map(work, [0])
    """
    out, notices, err = outcome(mesh, source, files=files, arguments=("-W", "error::FutureWarning", "main.py"))
    local = ["once", "NOTE|MODEL|CUSTOM", "INFO|ROOT|OF THE ROOT", "WARNING|PY.WARNINGS|CAPTURED"]
    local += ["SlowDrift", "FutureWarning"]
    assert (out, notices, err) == ([*local, "---", *local], [], [])


def test_lines_for_a_handler_that_cannot_travel_are_printed_once_with_a_notice(mesh):
    source = """
        import logging
        from burla_node import remote_parallel_map
        console = logging.StreamHandler()
        console.setLevel("WARNING")
        logging.basicConfig(level="INFO", format="%(message)s", handlers=[logging.FileHandler("run.log"), console])
        remote_parallel_map(lambda i: (logging.info(f"info {i}"), logging.warning(f"warning {i}")), [0, 1])
    """
    _, notices, err = outcome(mesh, source)
    assert_one_each(notices, "FileHandler for run.log")
    assert sorted(err) == ["info 0", "info 1", "warning 0", "warning 1"]


def test_settings_hold_in_calls_and_their_maps_and_import_no_package_in_vain(mesh):
    files = {
        "style.py": """
            import numpy as np
            def set_up(digits, wide=True):
                options = {"precision": digits}
                np.set_printoptions(**options)
                if not wide:
                    np.set_printoptions(linewidth=5)
        """
    }
    source = """
        import csv, decimal, fractions, functools, json, statistics, sys
        import numpy as np
        from burla_node import remote_parallel_map
        from style import set_up

        sys.setrecursionlimit(4321)
        csv.field_size_limit(10**7)
        np.seterr(over="raise")
        set_up(int(sys.argv[2]))
        fractions.Fraction.unit = "".join(["k", "g"])
        mean = statistics.mean

        @functools.wraps(mean)
        def rounded(values):
            return round(mean(values))

        statistics.mean = rounded

        def look(_):
            import numpy
            return [
                sys.argv, sys.getrecursionlimit(), csv.field_size_limit(), str(decimal.Decimal(2) / 3), numpy.geterr(),
                str(numpy.array([1 / 3, 1e-9])), fractions.Fraction.unit, statistics.mean([1, 2.2]),
            ]

        def main():
            with np.printoptions(sign="+"):
                np.set_printoptions(nanstr="?")
            with decimal.localcontext() as context, np.errstate(divide="ignore"), np.printoptions(suppress=True):
                context.prec, context.rounding = 4, decimal.ROUND_DOWN
                local = look(0)
                assert remote_parallel_map(look, [0]) == [local]
                assert remote_parallel_map(lambda _: remote_parallel_map(look, [0]), [0]) == [[local]]
                assert remote_parallel_map(lambda _: "numpy" in sys.modules, [0]) == [False]
            print(local[3], local[5])

        if __name__ == "__main__":
            main()
    """
    outputs = outcome(mesh, source, files=files, arguments=("main.py", "--digits", "3"))
    assert outputs == (["0.6666 [0.333 0.   ]"], [], [])


PACKAGES = {
    **installed(
        "host",
        {
            "host/__init__.py": """
                import logging
                formats, options = {}, {"mode": "plain"}
                logging.getLogger("host").setLevel("ERROR")
                def register_format(name, reader=None):
                    return formats.setdefault(name, reader) if reader else lambda one: register_format(name, one)
                def set_option(name, value):
                    print("setting", name)
                    options[name] = value
                def calibrate(factor):
                    global scale
                    scale = factor
                def add(name):
                    formats[name] = 1
                def set_journal(path):
                    with open(path, "a") as journal:
                        journal.write("opened")
            """,
            "host/experimental.py": "import host\nhost.formats['experimental'] = 1",
        },
    ),
    **installed("unnamed", {"unnamed.py": "import host\nhost.formats['unnamed'] = 1"}),
    **installed("named", {"named.py": "import host\nlevel = 9\nhost.register_format('named', 1)"}),
    **installed("theme", {"theme.py": "import host\ndef set_theme():\n    host.options['theme'] = 'dark'"}),
    **installed("large", {"large.py": "import host\nsize = 1"}),
    **installed("codec", {"codec.py": "import codecs\ncodecs.register({'lab': codecs.lookup('latin-1')}.get)"}),
    **installed("picky", {"picky.py": "import host, os\nassert 'BURLA_NODE_NAME' not in os.environ"}),
}


def test_imports_for_effect_and_statements_are_repeated_without_acting_twice(lab):
    files = {
        **PACKAGES,
        "adding.py": "import host\nhost.add('added')",
        "readers.py": "import host\n@host.register_format('own')\ndef read(): pass\nprint('loaded')",
    }
    source = """
        import functools, logging, os, sys
        import adding, codec, host, large, named, picky, readers, theme, unnamed
        from host import experimental
        from burla_node import remote_parallel_map

        @host.register_format("script")
        def read(): pass

        logging.getLogger("host").setLevel("INFO")
        theme.set_theme()
        host.set_option("level", named.level + large.size)
        host.options["mode"] = os.path.basename("a/fast")
        host.set_journal(os.path.abspath("journal"))
        journal = os.path.abspath("journal")
        host.set_journal(journal)
        host.calibrate(3)
        for size in (1, 2):
            host.set_option("level", 10)
        if len(sys.argv) > 5:
            host.set_option("never", 1)

        def look(_):
            import host
            return sorted(host.formats), host.options, host.scale, logging.getLogger("host").level, "é".encode("lab")

        run = functools.partial(remote_parallel_map, env=["PYTHONPATH"])
        assert run(lambda _: {"host", "named", "theme"} & set(sys.modules), [0]) == [set()]
        print("---", file=sys.stderr)
        found = run(lambda _: (look(0), "large" in sys.modules), [0, 1])
        assert found == [(look(0), False)] * 2, found
        print(open(journal).read())
    """
    path = f"{ROOT}/python/src:{lab.dir}/script-0/site:{lab.dir}/script-0"
    out, (_no_mesh, *notices), err = outcome(lab, source, files=files, PYTHONPATH=path)
    assert (out, err) == (["loaded", *["setting level"] * 3, "openedopened"], ["---"])
    assert_one_each(
        notices,
        "import picky at main.py:3 is not repeated on workers: it fails there with AssertionError",
        "host.set_journal(…) at main.py:14 is not repeated on workers: a value that it was given is gone",
        "host.set_journal(…) at main.py:16 is not repeated on workers: it would write a file again",
        "host.set_option(…) at main.py:19 is not repeated on workers: it may not have run",
    )


def test_a_variable_that_only_the_script_has_is_named_once(mesh):
    source = """
        import os, subprocess; from os import environ
        from burla_node import remote_parallel_map
        remote_parallel_map(abs, [0])
        names = "ITEM GET GETENV IN BY_NAME SHELL_WORD COPIED NESTED DETACHED SENT LEFT UNREAD".split()
        os.environ.update(dict.fromkeys(names, "1"), PYTHONBREAKPOINT="0", MPLBACKEND="agg")

        def read(_):
            try:
                os.environ["ITEM"]
            except KeyError:
                pass
            os.environ.get("GET"), os.getenv("GETENV"), "IN" in os.environ, os.getenv("LEFT"), os.getenv("NOWHERE")
            assert environ is os.environ and "BY_NAME" not in environ
            os.getenv("PYTHONBREAKPOINT"), os.getenv("MPLBACKEND")
            subprocess.run("true $SHELL_WORD", shell=True)
            remote_parallel_map(lambda _: os.getenv("NESTED"), [0])
            return os.environ["SENT"]

        assert remote_parallel_map(read, range(3), env={"SENT": "2", "LEFT": None}) == ["2"] * 3
        remote_parallel_map(lambda _: os.environ.copy().get("COPIED"), [0])
        remote_parallel_map(lambda _: os.getenv("DETACHED"), [0], detach=True)
    """
    _, notices, err = outcome(mesh, source)
    names = ["ITEM", "GET", "GETENV", "IN", "BY_NAME", "SHELL_WORD", "COPIED", "NESTED", "DETACHED"]
    assert_one_each(notices, "goes on without this script", *(f'os.environ["{name}"]' for name in names))
    assert err == []
    assert (
        'os.environ["ITEM"] is set in the script but not on workers, where main.py:10 reads it. '
        'To send it, pass env=["ITEM"].'
    ) in notices


def test_global_generators_are_each_workers_own(mesh):
    files = {"model.py": "import random, numpy\nrandom.seed(1)\nnumpy.random.seed(1)\nscale = 1"}
    source = """
        import functools, random
        from random import gauss, uniform
        from numpy.random import default_rng, rand
        from burla_node import remote_parallel_map
        import model

        class Noise:
            draw = functools.partial(uniform, 0, 1)

        def draw(rng):
            return gauss(0, model.scale), rand(), Noise.draw(), random.random(), rng.random()

        rows = [row for _ in range(2) for row in remote_parallel_map(draw, [default_rng(), default_rng()])]
        rows += [remote_parallel_map(uniform, [(0, 1)]) for _ in range(2)]
        assert len({value for row in rows for value in row}) == 22
    """
    _, notices, _ = outcome(mesh, source, files=files)
    assert_one_each(notices, "random.seed(…) at model.py:2", "numpy.random.seed(…) at model.py:3")


def test_a_captured_generator_gets_one_notice(mesh):
    source = """
        import random, sys, types, numpy as np
        from burla_node import remote_parallel_map
        holder = types.SimpleNamespace(rng=np.random.default_rng())
        own, legacy = random.Random(), np.random.RandomState()
        seeds = np.random.SeedSequence(0).spawn(2)
        random.seed(0)

        def seeded(i):
            random.seed(i)
            return random.random(), np.random.default_rng(seeds[i]).random()

        assert remote_parallel_map(seeded, [0, 1]) == [seeded(0), seeded(1)]
        remote_parallel_map(lambda _: legacy.rand(), [0])
        for _ in range(2):
            remote_parallel_map(lambda _: (holder.rng.random(), own.random()), [0, 1])
    """
    _, notices, _ = outcome(mesh, source)
    assert_one_each(notices, "a numpy.random.Generator,", "a random.Random,")


def test_the_cells_of_a_notebook_count_as_a_script(mesh):
    source = """
        from IPython.core.interactiveshell import InteractiveShell
        shell = InteractiveShell.instance()
        for cell in [
            "import numpy as np\\nfrom burla_node import remote_parallel_map",
            "digits = 2\\nnp.set_printoptions(precision=digits)",
            "digits = 7\",
            "print(remote_parallel_map(lambda x: str(np.array([x])), [1 / 3]))",
        ]:
            shell.run_cell(cell, store_history=True).raise_error()
    """
    out, notices, _ = outcome(mesh, source, IPYTHONDIR=str(mesh.dir / "ipython"))
    assert (out, notices) == (["['[0.33]']"], [])
