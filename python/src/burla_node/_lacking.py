"""What Modal has and we lack, each with the nearest thing. None of it may be ignored in silence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

from ._declared import Declared
from ._errors import NotSupportedError

_WEB = "For JSON over HTTP, deploy a function that has http=True, and start a node with `burla-node join --http 8080`."
_SANDBOX = "Run the command with subprocess inside a function that has an image."
_OWN_MACHINES = "Calls run on the machines of your mesh, so leave it out."
_SNAPSHOT = "Keep workers loaded with min_containers or scaledown_window."
_FILES = "Pass files=True to the function, or put the files in a Volume. Your own modules travel by themselves."
_REQUIREMENTS = "Export the packages to a requirements.txt, and use pip_install_from_requirements."
_OWN_IMAGE = "Build or pull the image with docker on any machine of the mesh, and name it in Image.from_registry."
_WATCH = "See `burla-node status`, `burla-node jobs` and `burla-node dashboard`."
_ONE_MESH = "A mesh has no environments or clients. Its token chooses it, as in `burla-node login TOKEN`."
_LAZY = "Handles look their object up at the first call, so leave it out."
GENERATORS = "Return a list, or call map with an input for each item."


def _each(names: str, nearest: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), nearest)


NAMES = {
    **_each("asgi_app wsgi_app web_server web_endpoint fastapi_endpoint Server sessioned Probe", _WEB),
    **_each("Sandbox SandboxSnapshot", _SANDBOX),
    **_each("forward Tunnel", "A node's ports are on your own network, so connect to it by its name."),
    **_each("Proxy OutboundPolicy OutboundRoute", "Calls use their node's network. Set HTTPS_PROXY through env."),
    **_each("clustered Cluster", 'Ask for several GPUs of one node, as in gpu="H100:2".'),
    **_each("Client Environment Workspace billing config", _ONE_MESH),
    **_each("Mount FilePatternMatcher", _FILES),
    **_each("CloudBucketMount NetworkFileSystem", "Use a Volume."),
    **_each("experimental types", "See docs/migrating.md for what there is."),
    "Queue": "Spawn a call for each item, since spawned calls wait in a stored queue. Or pass a generator to map.",
    "Dict": "Keep the values as files in a Volume, or in a class with max_containers=1.",
    "gpu": 'Name the GPU by a string, as in gpu="A100" or gpu="H100:2".',
    "Stub": "It is called App.",
    "build": "Do that work in a method with @enter(), and keep what it makes in a Volume.",
    "interact": "Debug the function in your own process, through .local().",
    "SchedulerPlacement": _OWN_MACHINES,
}

ARGUMENTS = {
    **_each("cloud region routing_region ephemeral_disk nonpreemptible i6pn proxy platform tags tag", _OWN_MACHINES),
    **_each("enable_memory_snapshot snap", _SNAPSHOT),
    **_each("block_network restrict_modal_access", "Calls have their node's network, and may start other calls."),
    **_each("environment_name client", _ONE_MESH),
    **_each("mounts copy ignore", _FILES),
    **_each("experimental_options _experimental_restrict_output uv_version strategy create_options", "Leave it out."),
    **_each("secret registry_secret", _OWN_IMAGE),
    "name": "A run is known by its app's name.",
    "inherit_tags": "Apps have no tags.",
    "progress_cb": "Iterate over read_file, which yields pieces.",
    "version": "There is only one version, so leave it out.",
    "index": "The call of a spawn_map gives a list of all results.",
    "startup_timeout": "A worker's start has no time limit, and timeout is for each call alone.",
    "is_generator": GENERATORS,
    "interactive": NAMES["interact"],
    "keep_warm": "It is called min_containers.",
    "concurrency_limit": "It is called max_containers.",
    "container_idle_timeout": "It is called scaledown_window.",
    "allow_concurrent_inputs": "Use @concurrent(max_inputs=...).",
    "network_file_systems": "Use volumes.",
    "setup_dockerfile_commands": "Use run_commands, env and workdir.",
    "gpu": "An image is built without a GPU. Do that work in a method with @enter().",
    "secrets": "An image is kept on the nodes, so give its secrets to the function, or set up pip on the nodes.",
    "volumes": "Do that work in a method with @enter().",
    "wrap_returned_exceptions": "Exceptions are returned as they were raised, so leave it out.",
    "terminate_containers": "A worker is replaced if its call does not stop by itself, so leave it out.",
}

_OF_HANDLES = {"hydrate": _LAZY, **_each("get_dashboard_url info logs stats metrics get_current_stats", _WATCH)}

OF_CLASSES = _each("with_concurrency with_batching", "Decorate it with @concurrent or @batched.")

#: Those that are read, and not called.
_ATTRIBUTES = {
    **_each("object_id app_id description", "Things are known by their names."),
    **_each("objects autoscaler registered_web_endpoints", _WATCH),
    "client": _ONE_MESH,
}

MEMBERS = {
    "App": {
        **_OF_HANDLES,
        **_each("get_tags set_tags", "Give the app a name."),
        "server": _WEB,
        "sandboxes": _SANDBOX,
        "lookup": "Use Function.from_name or Cls.from_name.",
        "stop": "Run `burla-node deploy remove APP`.",
    },
    "Function": {
        **_OF_HANDLES,
        "remote_gen": GENERATORS,
        "get_web_url": "A node with --http serves it at /functions/APP.NAME.",
        "experimental_spawn_map": "Use spawn_map, which returns a FunctionCall.",
        "keep_warm": "Use update_autoscaler(min_containers=...).",
        **_each("from_id lookup", "Use Function.from_name."),
        **OF_CLASSES,
    },
    "Cls": {**_OF_HANDLES, **OF_CLASSES, "lookup": "Use Cls.from_name."},
    "FunctionCall": {**_OF_HANDLES, "get_call_graph": _WATCH, "iter": "Use get, which returns all results."},
    "Image": {
        **_OF_HANDLES,
        **_each("add_local_dir add_local_file copy_local_dir copy_local_file", _FILES),
        **_each("pip_install_from_pyproject poetry_install_from_file uv_sync pip_install_private_repos", _REQUIREMENTS),
        **_each("from_dockerfile from_aws_ecr from_gcp_artifact_registry from_id from_name from_scratch", _OWN_IMAGE),
        **_each("micromamba micromamba_install", "Run the script in that conda environment, and give no image."),
        **_each("dockerfile_commands shell cmd", "Use run_commands, env, workdir and entrypoint."),
        **_each("build publish", "An image is built when its function is first called."),
        "run_function": NAMES["build"],
    },
    "Volume": {
        **_OF_HANDLES,
        **_each("ephemeral from_id lookup", "Use Volume.from_name."),
        **_each("read_only with_mount_options", "Mount the whole volume, which calls may write to."),
        **_each("copy_files rename", "Copy the files inside a function, or with `burla-node volume`."),
    },
    "Secret": {
        **_OF_HANDLES,
        **_each(
            "from_name update", 'A mesh stores no secrets. Use Secret.from_local_environ(["NAME"]), or env=["NAME"].'
        ),
        "from_dotenv": "Use Secret.from_dict(dotenv.dotenv_values()).",
    },
}


def not_supported(what: str, nearest: str) -> NotSupportedError:
    return NotSupportedError(f"burla-node does not support Modal's {what}. {nearest}")


def refuse_arguments(where: str, others: Mapping[str, Any]) -> None:
    """For those that `where` has not taken by name. One that asks for nothing, as None or False do, is met."""
    for name, value in others.items():
        if name not in ARGUMENTS:
            raise TypeError(f"{where}() got an unexpected keyword argument {name!r}")
        asks_for_nothing = (
            value is None or value is False or (isinstance(value, (list, tuple, dict, str)) and not value)
        )
        if not asks_for_nothing:
            raise not_supported(f"argument {name} of {where}", ARGUMENTS[name])


class Lacking(Declared):
    """A method that only raises. Being there, it does not trouble `hasattr` or a debugger."""

    def __init__(self, name: str, nearest: str) -> None:
        self._name, self._nearest = name, nearest

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise not_supported(self._name, self._nearest)

    aio = __call__


class _NoAttribute(NotSupportedError, AttributeError):
    pass


class _LackingAttribute(Lacking):
    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise _NoAttribute(*not_supported(self._name, self._nearest).args)


def add_lacking_members(kind: type, has_id: bool = False) -> None:
    for name, nearest in _ATTRIBUTES.items():
        if not (has_id and name == "object_id"):
            setattr(kind, name, _LackingAttribute(f"{kind.__name__}.{name}", nearest))
    for name, nearest in MEMBERS[kind.__name__].items():
        setattr(kind, name, Lacking(f"{kind.__name__}.{name}", nearest))
