"""What Modal has and we lack is refused in words, and a wrong argument as the function is defined."""

import pytest

import burla_node as modal

app = modal.App("refusals")


def generator():
    yield 1


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: modal.asgi_app(), "asgi_app.*http=True"),
        (lambda: modal.Sandbox, "Sandbox.*subprocess"),
        (lambda: exec("from burla_node import Queue"), "Queue.*Spawn"),
        (lambda: modal.Dict.from_name("d"), "Dict.*Volume"),
        (lambda: modal.Secret.from_name("hf"), "Secret.from_name.*from_local_environ"),
        (lambda: modal.Image.debian_slim().add_local_dir("a", "/a"), "add_local_dir.*files=True"),
        (lambda: modal.Image.debian_slim().pip_install("torch", gpu="A100"), "argument gpu"),
        (lambda: modal.Volume.from_name("v").read_only(), "read_only"),
        (lambda: modal.Volume.from_name("v", environment_name="dev"), "environment_name"),
        (lambda: modal.enter(snap=True), "snap.*min_containers"),
        (lambda: app.app_id, "App.app_id"),
        (lambda: modal.Period(months=1), "Cron"),
        (lambda: modal.exception.InternalFailure, "InternalFailure"),
        (lambda: app.function(region="eu"), "region"),
        (lambda: app.cls(keep_warm=1), "keep_warm.*min_containers"),
        (lambda: app.function()(generator).remote_gen(), "remote_gen.*list"),
        (lambda: app.function()(generator).remote(), "generator.*list"),
        (lambda: app.function()(abs).map([1], wrap_returned_exceptions=True), "wrap_returned_exceptions"),
    ],
)
def test_what_we_lack_is_named_with_the_nearest_thing(use, words):
    with pytest.raises(modal.NotSupportedError, match=words):
        use()


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: app.function(abs), "parentheses"),
        (lambda: app.function(memory="4GB"), "memory must be a number of MB"),
        (lambda: app.function(gpu="H100:0"), "gpu must be"),
        (lambda: app.function(timeout=-1), "timeout must be"),
        (lambda: app.function(retries=1.5), "retries must be"),
        (lambda: app.function(min_containers=3, max_containers=2), "must not be above"),
        (lambda: app.function(volumes={"/data": "scans"}), "volumes must be"),
        (lambda: app.function(schedule=modal.Period(days=1))(lambda day: day), "need defaults"),
        (lambda: modal.concurrent(max_inputs=2)(app.function()(abs)), "above this decorator"),
        (lambda: modal.Image.debian_slim(python_version=3.10), "must be a string"),
        (lambda: modal.Image.debian_slim().pip_install("./mine"), "does not have your files"),
        (lambda: modal.Executor(0), "max_workers"),
        (lambda: modal.Executor(mp_context=None), "no argument mp_context"),
    ],
)
def test_a_wrong_argument_is_refused_at_once(use, words):
    with pytest.raises(modal.ConfigurationError, match=words):
        use()


def test_a_misspelt_argument_is_a_type_error_and_one_that_asks_for_nothing_is_met():
    with pytest.raises(TypeError, match="'tiemout'"):
        app.function(tiemout=5)
    assert app.function(region=None, enable_memory_snapshot=False, serialized=True)(abs).local(-1) == 1


def test_importing_all_names_leaves_pythons_own_alone():
    names = {}
    exec("from burla_node import *", names)
    assert "App" in names and not {"exit", "concurrent"} & names.keys()
