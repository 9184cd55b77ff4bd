"""A pool's workers outlast its calls, and each call still sees the script as a local one would."""


def test_a_call_sees_what_the_script_has_changed_and_otherwise_keeps_its_worker(studio):
    files = {"config.py": "RATE = 1\nOPTIONS = {}\ndef rate(): return RATE, dict(OPTIONS)"}
    _, err = studio.check(
        """
        import config, decimal
        SCALE, SETTINGS, unrelated = 1, {"a": 1}, 0

        @app.function(max_containers=1)
        def read():
            return (SCALE, SETTINGS["a"], *config.rate()), os.getpid()

        def changed():
            assert read.remote()[0] == read.local()[0]
            return read.remote()[1]

        first = changed()
        unrelated, SCALE = 1, 1
        assert changed() == first
        SETTINGS["a"] = 2; changed()
        config.RATE = 3; changed()
        config.OPTIONS["x"] = 4; changed()
        for SCALE in (5, 6, 7):
            changed()
        """,
        files=files,
    )
    assert err.count("read uses SCALE, which keeps changing") == 1


def test_a_call_sees_a_class_attribute_that_is_private(studio):
    studio.check("""
        import abc, enum
        Mode = enum.Flag("Mode", "READ WRITE")

        class Scale(abc.ABC):
            _factor, mode = 1, Mode.READ
            def of(self, number): return number * self._factor, os.getpid()

        scale = app.function(max_containers=1)(lambda number: Scale().of(number))
        first = scale.remote(2)
        assert not isinstance(Mode.READ | Mode.WRITE, Scale)
        assert first[0] == 2 and scale.remote(2) == first
        Scale._factor = 3
        assert scale.remote(2)[0] == 6
    """)


def test_a_call_sees_a_setting_of_python_itself(studio):
    studio.check("""
        import decimal

        third = app.function()(lambda: str(decimal.Decimal(1) / 3))
        assert third.remote() == third.local()
        decimal.getcontext().prec = 3
        assert third.remote() == "0.333"
    """)


def test_set_up_is_watched_also_after_a_first_call_from_another_thread(studio):
    studio.check("""
        import csv
        from concurrent.futures import ThreadPoolExecutor

        read = app.function(max_containers=1)(lambda: (csv.field_size_limit(), os.getpid()))
        csv.field_size_limit(1000)
        first = ThreadPoolExecutor().submit(read.remote).result()
        assert first[0] == 1000 and read.remote() == first
        csv.field_size_limit(2000)
        assert read.remote()[0] == 2000
    """)


def test_single_calls_tell_of_a_generator_that_their_workers_each_copy(studio):
    source = """
        import random
        rng = random.Random(1)
        draw = app.function({})(lambda: rng.random())
        for _ in range({}):
            draw.remote()
    """
    cases = [("", 1), ("max_containers=1", 2), ("", 2)]
    is_told = ["draws repeat each other" in studio.check(source.format(*case))[1] for case in cases]
    assert is_told == [False, False, True]
