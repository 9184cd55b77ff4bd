import os
from pathlib import Path

import numpy
import pytest
from engines import engine
from lab import VERSION, Lab

from burla_node import Executor, NoCapacityError, OutOfMemoryError, remote_parallel_map, volume


@pytest.fixture(scope="module")
def docked(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("docked"))
    with engine(lab.dir) as host:
        lab.add("docked", DOCKER_HOST=host, BURLA_PYTHON="none")
        yield lab
        lab.stop()


def test_a_function_runs_in_an_image_with_its_packages_and_the_shared_folder(docked, capsys):
    def write(n):
        print("inside", n)
        numpy.save(f"/workspace/shared/{n}.npy", numpy.arange(n))
        return os.path.exists("/.dockerenv"), Path("/data/given").read_text()

    def total(_):
        sums = remote_parallel_map(lambda n: int(numpy.load(f"/workspace/shared/{n}.npy").sum()), [3, 4])
        return sums, os.path.exists("/.dockerenv")

    data = volume("data", api_key=docked.token)
    data.put(b"in", "given")
    options = {"image": "python", "api_key": docked.token}
    assert remote_parallel_map(write, [3, 4], volumes={"/data": data}, **options) == [(True, "in")] * 2
    assert sorted(capsys.readouterr().out.splitlines()) == ["inside 3", "inside 4"]
    assert remote_parallel_map(total, [0], **options) == [([3, 6], True)]


def test_a_container_keeps_to_its_memory(docked):
    with pytest.raises(OutOfMemoryError):
        remote_parallel_map(lambda n: len(b"x" * n), [600 * 2**20], func_ram=0.1, image="python", api_key=docked.token)


def test_an_image_without_that_python_is_named(docked):
    with pytest.raises(NoCapacityError, match=f"the function is in Python {VERSION}, and the image bare has no Python"):
        remote_parallel_map(abs, [1], image="bare", api_key=docked.token)


def test_an_executors_calls_share_a_large_array_in_a_container(docked):
    array = numpy.arange(1_000_000)
    with Executor(image="python", api_key=docked.token) as executor:
        assert list(executor.map(numpy.sum, [array] * 3)) == [array.sum()] * 3
