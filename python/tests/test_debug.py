import re

from lab import until

LINE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z burla:(\w+) \d+ (.*)")

# An input and an attribute of an exception cannot be pickled. Each is first tried, and that error is swallowed.
SCRIPT = """
    import sys, threading
    from burla_node import SerializationError, remote_parallel_map

    class Stubborn:
        def __reduce__(self):
            raise TypeError("two\\nlines " + "\\U0001f600" * 9000)

    def fail(_):
        print("from the job", file=sys.stderr)
        error = ValueError("no")
        error.part = Stubborn()
        raise error

    print(repr(remote_parallel_map(fail, [1], return_exceptions=True)))
    try:
        remote_parallel_map(str, [threading.Lock()])
    except SerializationError:
        print("refused")
"""


def test_debug_lines_reach_the_stderr_of_the_script_and_of_the_daemon_but_not_the_output_of_the_job(lab, tmp_path):
    daemon_log = tmp_path / "daemon.log"
    lab.add("a", prefix=("sh", "-c", 'exec "$@" 2>"$0"', daemon_log), BURLA_DEBUG="worker")
    quiet_out, quiet_err = lab.start(SCRIPT).communicate()
    assert (quiet_out, quiet_err) == ("[ValueError('no')]\nrefused\n", "from the job\n")

    # Node finds no code cache in a new temporary folder, which gives it something to log.
    (tmp_path / "tmp").mkdir()
    out, err = lab.start(SCRIPT, BURLA_DEBUG="client,machine,worker", TMPDIR=str(tmp_path / "tmp")).communicate()
    assert out == quiet_out
    assert [line for line in err.splitlines() if not LINE.fullmatch(line)] == ["from the job"]
    assert {area for area, _ in LINE.findall(err)} == {"client", "machine"}
    assert re.search(r"burla:client \d+ cannot pickle an input of type lock .*: TypeError: ", err)
    assert re.search(r"burla:machine \d+ cannot read the code cache", err)

    line = until(lambda: re.search(r".* burla:worker \d+ cannot pickle the Stubborn .*\n", daemon_log.read_text()))[0]
    assert "TypeError: two lines \U0001f600" in line
    assert len(line.rstrip().encode("utf-16-le")) <= 2 * 2000
