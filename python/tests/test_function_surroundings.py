"""Functions on GPUs, in a notebook, and on a mesh that loses a node."""

import json
import os
import shutil

from lab import ROOT


def test_gpus_are_named_as_with_modal(lab, tmp_path):
    """The node's `nvidia-smi` is a stand-in."""
    cards = [("NVIDIA A100-SXM4-40GB", 40960), ("NVIDIA A100 80GB PCIe", 81920), *[("NVIDIA H100 PCIe", 81559)] * 2]
    rows = [f"{at}, GPU-{at}f3a, {name}, {mb}, 4, 0\n" for at, (name, mb) in enumerate(cards)]
    (tmp_path / "gpus.csv").write_text(
        "".join(["index, uuid, name, memory.total, memory.used, utilization.gpu\n", *rows])
    )
    shutil.copy(ROOT / "test/fixtures/bin/nvidia-smi", tmp_path)
    lab.add("a", PATH=f"{tmp_path}:{os.environ['PATH']}", CUDA_VISIBLE_DEVICES="0,1,2,3")
    source = """
        import os, burla_node as modal
        app = modal.App()
        for gpu in ["any", "A100", "A100-80GB", "H100:2", "h100-80gb:2", ["L4", "a100"], "B200"]:
            with app.run():
                try:
                    print(app.function(gpu=gpu)(lambda: os.environ["CUDA_VISIBLE_DEVICES"]).remote())
                except modal.NoCapacityError as error:
                    print(str(error).splitlines()[-1].split(",")[0])
    """
    assert lab.run(source).splitlines() == ["0", "0", "1", "2,3", "2,3", "0", "Change gpu"]


def test_a_notebook_prints_in_the_calling_cell_and_runs_the_latest_definition(mesh):
    source = r"""
        import json, nbformat
        from nbclient import NotebookClient
        define = "@app.function(min_containers=1)\ndef greet():\n    print('{}', NAME)\ngreet.remote()"
        cells = [
            "import burla_node as modal\napp = modal.App()\nNAME = 'a'\n" + define.format("hello"),
            "NAME = 'b'\ngreet.remote()",
            "await greet.remote.aio()",
            define.format("bye"),
        ]
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
        NotebookClient(notebook, timeout=120, kernel_name="python3").execute()
        print(json.dumps(["".join(one["text"] for one in cell.outputs) for cell in notebook.cells]))"""
    assert json.loads(mesh.run(source)) == ["hello a\n", "hello b\n", "hello b\n", "bye b\n"]


def test_calls_maps_and_futures_outlast_a_node_that_is_killed(lab):
    lab.add("a", "--cpus", "3")
    doomed = lab.add("b", "--cpus", "3")
    source = """
        import asyncio, os, time, burla_node as modal

        def work(n):
            if modal.current_call().node == "b":
                print("on b")
                time.sleep(600)
            time.sleep(0.1)
            return n

        async def main(function):
            async def mapped():
                return [one async for one in function.map.aio(range(30))]
            return await asyncio.gather(mapped(), asyncio.gather(*map(function.remote.aio, range(30))))

        with modal.Executor() as executor:
            futures = executor.map(work, range(30))
            assert [*asyncio.run(main(modal.App().function()(work))), list(futures)] == [list(range(30))] * 3
    """
    script = lab.start(source)
    assert script.stdout.readline() == "on b\n"
    doomed.kill()
    assert (script.communicate()[1].count("Traceback"), script.returncode) == (0, 0)
