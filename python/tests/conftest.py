import functools
import os

import pytest
from lab import Lab
from venvs import Studio

from burla_node import remote_parallel_map


@pytest.fixture(scope="session", autouse=True)
def apart(tmp_path_factory):
    """The mesh, the engine and the GPUs of whoever runs the tests stay out of them."""
    for name in [name for name in os.environ if name.startswith("BURLA_")]:
        del os.environ[name]
    os.environ.update(BURLA_HOME=str(tmp_path_factory.mktemp("home")), BURLA_MDNS="off", CUDA_VISIBLE_DEVICES="")
    os.environ["DOCKER_HOST"] = "unix:///nonexistent/docker.sock"


@pytest.fixture(scope="session")
def mesh(apart, tmp_path_factory):
    """Two nodes of one CPU each, for tests that leave them as they are."""
    lab = Lab(tmp_path_factory.mktemp("mesh"))
    lab.add("a")
    lab.add("b")
    yield lab
    lab.stop()


@pytest.fixture
def run(mesh):
    return functools.partial(remote_parallel_map, api_key=mesh.token)


@pytest.fixture
def lab(tmp_path):
    """With no node yet."""
    lab = Lab(tmp_path)
    yield lab
    lab.stop()


@pytest.fixture(scope="module")
def studio(apart, tmp_path_factory):
    """Two nodes of two CPUs that cannot see the scripts. Those have a small environment, which is soon stored."""
    studio = Studio(tmp_path_factory.mktemp("studio"))
    studio.add_blind("a", "--cpus", "2")
    studio.add_blind("b", "--cpus", "2")
    yield studio
    studio.stop()
