"""A script that is written for Burla 1.7 finds its names."""

import json
import os
import sys
import traceback

import pytest
from lab import ROOT

import burla_node


def test_each_worker_has_a_cache_of_its_own(mesh):
    source = """
        import copy, os, pickle
        import burla_node, own
        from burla_node import remote_parallel_map, worker_cache
        from burla_node import worker_cache as alias
        worker_cache["script"] = open(__file__)
        held = {"cache": worker_cache}
        def count(given, default=worker_cache, get=worker_cache.get):
            from burla_node import worker_cache as inside
            forms = [given, default, alias, held["cache"], burla_node.worker_cache, own.cache(), inside]
            assert all(form is worker_cache for form in forms) and "script" not in worker_cache
            worker_cache["n"] = get("n", 0) + 1
            assert copy.copy(alias) is not alias and pickle.loads(pickle.dumps(alias)) is not alias
            return os.getpid(), worker_cache
        seen = remote_parallel_map(count, [worker_cache] * 20, max_parallelism=1)
        for pid in {pid for pid, _ in seen}:
            counts = sorted(cache["n"] for other, cache in seen if other == pid)
            assert counts == list(range(1, len(counts) + 1))
        def outer(_):
            worker_cache["outer"] = 1
            return remote_parallel_map(lambda _: dict(worker_cache), [0])
        print(max(cache["n"] for _, cache in seen) > 1, remote_parallel_map(outer, [0]), list(worker_cache))"""
    own = "from burla_node import worker_cache\ndef cache():\n    return worker_cache"
    assert mesh.run(source, files={"own.py": own}) == "True [[{}]] ['script']\n"


def test_the_version_is_the_packages_here_and_on_a_worker(run):
    version = json.loads((ROOT / "package.json").read_text())["version"]
    assert [burla_node.__version__, *run(lambda _: burla_node.__version__, [0])] == [version] * 2


def test_region_and_disk_gb_are_accepted_with_one_word(run, capsys):
    for _ in range(2):
        assert run(abs, [-1], region="us-east-2", disk_gb=50) == [1]
    said = capsys.readouterr().err
    assert (said.count("region has no effect"), said.count("disk_gb has no effect")) == (1, 1)
    for name, value in [("region", 1), ("region", ""), *(("disk_gb", bad) for bad in ("50", 0, True, float("nan")))]:
        with pytest.raises(burla_node.ConfigurationError, match=f"{name} must be"):
            run(abs, [1], **{name: value})


def test_errors_are_caught_by_burlas_names(run):
    with pytest.raises(burla_node.NoCompatibleNodes) as raised:
        run(abs, [1], func_ram=100_000)
    assert (type(raised.value), raised.value.burla_input_index) == (burla_node.NoCapacityError, None)
    with pytest.raises(burla_node.NodeDisconnected) as raised:
        run(lambda x: x and os._exit(1), [0, 1])
    assert raised.value.burla_input_index == 1
    with pytest.raises(ZeroDivisionError) as raised:
        run(lambda x: 1 / x, [1, 0])
    if sys.version_info >= (3, 11):
        assert "[burla] failed on input index 1" in "".join(traceback.format_exception(raised.value))
    with pytest.raises(burla_node.InputTooBig) as raised:
        run(len, iter([b"", bytes(257 * 2**20)]))
    assert raised.value.burla_input_index == 1


def test_detach_with_no_mesh_has_burlas_name(lab):
    script = lab.start("import burla_node; burla_node.remote_parallel_map(abs, [1], detach=True)")
    assert "DetachRequiresDeployedCluster: detached jobs" in script.communicate()[1]


def test_a_nodes_own_places_and_mirrors_reach_workers_but_not_its_secrets(lab):
    passed = {"HF_HOME": "/data/hf", "XDG_CACHE_HOME": "/data", "HF_HUB_OFFLINE": "1", "HF_ENDPOINT": "http://mirror"}
    secrets = {"HF_TOKEN": "a", "HF_TOKEN_PATH": "/b", "PIP_INDEX_URL": "https://me:c@mirror", "XDG_RUNTIME_DIR": "/d"}
    lab.add("a", **passed, **secrets, TORCH_HOME="models", NLTK_DATA="/of-node")
    [seen] = burla_node.remote_parallel_map(
        lambda _: dict(os.environ), [0], api_key=lab.token, env={"NLTK_DATA": "/of-job"}
    )
    assert {name: seen.get(name) for name in [*passed, *secrets]} == {**passed, **dict.fromkeys(secrets)}
    assert (seen["TORCH_HOME"], seen["NLTK_DATA"]) == (os.path.abspath("models"), "/of-job")
