"""What a call prints reaches the script: its bars while it runs, and its lines however it has wrapped its streams."""

import json
import re

from burla_node import Job

ON_TERMINAL = """
    import fcntl, os, pty, struct, sys, termios
    pid, terminal = pty.fork()
    if pid == 0:
        fcntl.ioctl(1, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
        os.execv(sys.executable, [sys.executable, "job.py"])
    seen = b""
    try:
        while more := os.read(terminal, 65536):
            seen += more
            if all(word in seen for word in (b"outer 0", b"inner 0", b"child 1", b"0/2 done")):
                open(os.environ["GO"], "w").close()
    except OSError:
        pass
    print(repr(seen.decode()))"""


def screen_after(printed):
    """The rows of a terminal that has been sent this."""
    rows, row, column = [""], 0, 0
    for piece in re.findall(r"\x1b\[[?\d]*\w|[\r\n]|[^\x1b\r\n]+", printed):
        if piece == "\r":
            column = 0
        elif piece == "\n":
            row += 1
            rows += [""] * (row + 1 - len(rows))
        elif piece == "\x1b[A":
            row -= 1
        elif piece == "\x1b[K":
            rows[row] = rows[row][:column]
        elif not piece.startswith("\x1b"):
            rows[row] = rows[row][:column] + piece + rows[row][column + len(piece) :]
            column += len(piece)
    return [row.rstrip() for row in rows if row.strip()]


def test_bars_show_on_a_terminal_beside_the_spinner_and_leave_only_their_lines(mesh, tmp_path):
    job = r"""
        import os, subprocess, time
        from tqdm import tqdm
        from burla_node import remote_parallel_map
        go = os.environ["GO"]
        def train(x):
            print("begins", x)
            if x == 1:
                subprocess.run(f"until [ -e {go} ]; do printf '\rchild 1'; sleep 0.02; done; echo", shell=True)
                return
            for _ in tqdm(range(1), desc="outer 0", bar_format="{desc} {n}/{total}"):
                with tqdm(desc="inner 0", leave=False, mininterval=0) as inner:
                    while not os.path.exists(go):
                        inner.update()
                        time.sleep(0.001)
        remote_parallel_map(train, range(2))"""
    printed = eval(mesh.run(ON_TERMINAL, files={"job.py": job}, GO=str(tmp_path / "go"), TERM="xterm"))
    *lines, last = screen_after(printed)
    assert sorted(lines) == ["begins 0", "begins 1", "child 1", "outer 0 0/1", "outer 0 1/1"]
    assert last.startswith("burla-node: 2/2 done")


def test_without_a_terminal_a_bar_is_a_few_lines_and_a_detached_log_stays_small(mesh, tmp_path):
    script = mesh.start(rf"""
        import itertools, os
        from burla_node import remote_parallel_map
        def count(_):
            for step in itertools.count():
                print(f"step {{step}}", end="\r")
                if os.path.exists({str(tmp_path / "go")!r}):
                    break
            print("finished", end="\r\n")
            print("next", end="\r\n")
        remote_parallel_map(count, [0], detach=True)""")
    job = Job.from_id(script.stderr.readline().split()[2], api_key=mesh.token)
    assert re.fullmatch(r"step \d+\n", script.stdout.readline())
    (tmp_path / "go").touch()
    assert re.fullmatch(r"(step \d+\n)*finished\nnext\n", script.stdout.read())
    *bars, finished, following = job.logs()
    assert (finished, following) == ("finished", "next")
    assert len("".join(bars)) < 1000


def test_a_call_may_wrap_its_streams_anew(mesh):
    source = """
        import codecs, gc, io, os, subprocess, sys
        from burla_node import remote_parallel_map, worker_cache

        class Tee:
            def __init__(self, *files):
                self.files = files
            def write(self, text):
                for file in self.files:
                    file.write(text)

        def replaced(name, old, way):
            if way == "reconfigure":
                old.reconfigure(write_through=False, line_buffering=False)
                return old
            return {
                "buffer": lambda: io.TextIOWrapper(old.buffer, encoding="utf-8"),
                "detach": lambda: io.TextIOWrapper(old.detach(), encoding="utf-8"),
                "original": lambda: io.TextIOWrapper(getattr(sys, f"__{name}__").buffer),
                "codecs": lambda: codecs.getwriter("utf-8")(old.buffer),
                "fdopen": lambda: os.fdopen(old.fileno(), "w"),
                "open": lambda: open(old.fileno(), "w", 1),
                "tee": lambda: Tee(io.TextIOWrapper(getattr(sys, f"__{name}__").buffer), io.StringIO()),
            }[way]()

        def talk(way, turn):
            for name, descriptor in (("stdout", 1), ("stderr", 2)):
                text = f"é {way} {turn}"
                if way == "closed":
                    print(text, file=getattr(sys, name))
                    getattr(sys, name).close()
                elif way == "with":
                    with open(descriptor, "w") as file:
                        print(text, file=file)
                elif way == "kept":
                    worker_cache[name] = io.TextIOWrapper(getattr(sys, name).buffer)
                    print(text, file=worker_cache[name])
                elif way == "program":
                    subprocess.run(["echo", text], stdout=descriptor, check=True)
                else:
                    setattr(sys, name, replaced(name, getattr(sys, name), way))
                    gc.collect(0)
                    print(text, file=getattr(sys, name))

        ways = "closed kept reconfigure buffer detach original codecs with fdopen open closed program tee".split()
        inputs = [(way, turn) for way in ways for turn in range(3)]
        remote_parallel_map(talk, inputs, max_parallelism=1)
        print([f"é {way} {turn}" for way, turn in inputs])

        def from_module(x):
            import loud
            print("after", x)
        remote_parallel_map(from_module, range(2), max_parallelism=1)"""
    loud = "import io, sys\nsys.stdout = io.TextIOWrapper(sys.stdout.buffer, encoding='utf-8')\nprint('imported')"
    script = mesh.start(source, {"loud.py": loud})
    out, err = script.communicate()
    assert script.returncode == 0, err
    *lines, expected, imported, first, second = out.splitlines()
    assert sorted(lines) == sorted(eval(expected))
    assert sorted(line for line in err.splitlines() if not line.startswith("burla-node:")) == sorted(lines)
    assert [imported, first, second] == ["imported", "after 0", "after 1"]


def test_a_notebook_shows_progress_in_one_output_of_the_running_cell(mesh):
    source = r"""
        import json, nbformat
        from nbclient import NotebookClient
        cells = [
            "import os, time\nfrom burla_node import remote_parallel_map\nfrom burla_node._current_link import *",
            "_ = remote_parallel_map(abs, [1], spinner=False)",
            "def f(x):\n    print('\\rbar', x, end='')\n    time.sleep(0.7)\n    print('\\rline', x)\n"
            "for count in (1, 2):\n    remote_parallel_map(f, range(count))",
            # A notice of no one job comes on the thread that an earlier cell has started.
            "from burla_node import _cbor\nlink = current_link()\ndeliver = link.deliver\n"
            "def with_notice(payload):\n    link.deliver = deliver\n"
            "    deliver(_cbor.dumps({'text': 'hello'}))\n    deliver(payload)\n"
            "link.deliver = with_notice\n_ = remote_parallel_map(abs, [1], spinner=False)",
        ]
        updates = []
        class Client(NotebookClient):
            def process_message(self, message, *rest):
                if "display_data" in message["msg_type"]:
                    updates.append(message["content"]["data"]["text/plain"])
                return super().process_message(message, *rest)
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
        Client(notebook, timeout=120, kernel_name="python3").execute()
        print(json.dumps([updates, *(cell.outputs for cell in notebook.cells[1:])]))"""
    updates, quiet, outputs, noticed = json.loads(mesh.run(source))
    [progress] = [one["data"]["text/plain"] for one in outputs if "data" in one]
    printed = "".join(one.get("text", "") for one in outputs)
    assert quiet == []
    assert progress.startswith("burla-node: 2/2 done")
    assert any("0/1 done" in text for text in updates)
    assert sorted(re.findall(r"line \d", printed)) == ["line 0", "line 0", "line 1"]
    assert [one["text"] for one in noticed] == ["burla-node: hello\n"]
