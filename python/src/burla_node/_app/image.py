from __future__ import annotations

import ast
import copy
import json
import linecache
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import FrameType
from typing import Any, NamedTuple, Union

from .. import _current_link
from .._declared import Declared
from .._errors import ConfigurationError
from .._lacking import add_lacking_members, refuse_arguments
from .._notices import notify_once
from .requirements import checked_line, flags_for, flattened, lines_in

#: With `force_build`, a step differs in each run of the script, and not in each call.
_THIS_RUN = os.urandom(8).hex()
_REQUIREMENTS_FILE = "/tmp/burla-requirements.txt"


class _Install(NamedTuple):
    requirements: list[str]
    flags: list[str]
    by_uv: bool
    env: dict[str, str]


class _Command(NamedTuple):
    shell: str
    env: dict[str, str]


class _Variables(NamedTuple):
    env: dict[str, str]


class _Line(NamedTuple):
    """Of a Dockerfile."""

    text: str


_Step = Union[_Install, _Command, _Variables, _Line]


class Block(NamedTuple):
    """The statements of a `with image.imports():` that have failed for want of a package."""

    module: str
    file: str
    source: str


def _checked_env(env: Mapping[str, str | None] | None) -> dict[str, str]:
    given = {} if env is None else env
    is_text = isinstance(given, Mapping) and all(isinstance(one, (str, type(None))) for one in given.values())
    if not is_text or not all(isinstance(name, str) and re.fullmatch(r"[A-Za-z_][\w.]*", name) for name in given):
        raise ConfigurationError('env takes a dict of strings, such as {"HF_HOME": "/models"}.')
    return {name: value for name, value in given.items() if value is not None}


def _checked_python(version: object) -> str | None:
    if version is None:
        return None
    match = re.fullmatch(r"(3\.(\d+))(\.\d+)?", version) if isinstance(version, str) else None
    if not match or int(match[2]) < 9:
        raise ConfigurationError(
            f'the version of Python must be a string such as "3.12", from 3.9 on; got {version!r}.'
        )
    # A worker may run the script's file again.
    if match[3] and not _current_link.in_worker:
        notify_once(f'the image may get any Python {match[1]}, and not only {version}. Write "{match[1]}".')
    return match[1]


def _run_line(shell: str, env: dict[str, str]) -> str:
    """As JSON, in which no character of the user's can end the line or start another instruction."""
    exports = "".join(f"export {name}={shlex.quote(value)}; " for name, value in env.items())
    return f"RUN {json.dumps(['/bin/sh', '-c', exports + shell])}"


def _quoted(text: str) -> str:
    return '"{}"'.format(re.sub(r'(["\\$])', r"\\\1", text))


def _env_line(name: str, value: str) -> str:
    if re.search(r"[\r\n]", value):
        raise ConfigurationError(
            f"{name} has a line break, which a Docker image cannot hold. Give it to the function's env."
        )
    return f"ENV {name}={_quoted(value)}"


def _install_command(step: _Install, python: str) -> str:
    write = f"printf '%s\\n' {shlex.join(step.requirements)} > {_REQUIREMENTS_FILE}"
    pip = f"python{python} -m pip install --no-cache-dir"
    uv = f'{pip} uv && python{python} -m uv pip install --no-cache --python "$(command -v python{python})"'
    return f"{write} && {uv if step.by_uv else pip} {shlex.join([*step.flags, '-r', _REQUIREMENTS_FILE])}"


def _apt_command(packages: list[str]) -> str:
    return f"apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y {shlex.join(packages)}"


class _Imports:
    def __init__(self, blocks: list[Block], frame: FrameType) -> None:
        self._blocks, self._frame, self._line = blocks, frame, frame.f_lineno

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if not isinstance(error, ImportError):
            return False
        file, names = self._frame.f_code.co_filename, self._frame.f_globals
        nodes = ast.walk(ast.parse("".join(linecache.getlines(file, names))))
        around = [one for one in nodes if isinstance(one, ast.With) and one.lineno <= self._line <= one.body[0].lineno]
        if not around or self._frame.f_locals is not names:
            raise ConfigurationError(
                "image.imports() works at the top level of a file or a notebook's cell. Import it inside the function."
            ) from error
        self._blocks.append(Block(names["__name__"], file, "\n".join(map(ast.unparse, around[-1].body))))
        return True


class Image(Declared):
    """The packages that a function has, in place of the script's. Each method returns a new image.

    With only Python's packages and variables, each node installs them once, and needs no Docker. With a base from a
    registry, or with commands, one node builds a Docker image, and the others copy it.
    """

    def __init__(self) -> None:
        self.python_version: str | None = None
        self._base: str | None = None
        self._steps: tuple[_Step, ...] = ()
        self._entrypoint: list[str] | None = None
        #: Why a worker that has imported the user's module cannot tell what is in it.
        self._fault: str | None = None
        #: Its own, after those of the images that it was made from.
        self._blocks: tuple[list[Block], ...] = ([],)

    @staticmethod
    def debian_slim(python_version: str | None = None, force_build: bool = False, **others: Any) -> Image:
        """Python and nothing else. Its version is the script's by default."""
        refuse_arguments("Image.debian_slim", others)
        image = Image()
        image.python_version = _checked_python(python_version)
        return image._forced(force_build)

    @staticmethod
    def from_registry(tag: str, *, add_python: str | None = None, force_build: bool = False, **others: Any) -> Image:
        """A Docker image that the mesh has or can pull. If it lacks the version `add_python`, apt installs that."""
        refuse_arguments("Image.from_registry", others)
        if not isinstance(tag, str):
            raise ConfigurationError(
                f'from_registry takes the name of a Docker image, such as "python:3.12-slim"; got {tag!r}.'
            )
        image = Image()
        official = re.fullmatch(r"(?:.*/)?python:(3\.\d+)\b.*", tag)
        image._base, image.python_version = tag, _checked_python(add_python or (official and official[1]))
        if add_python:
            python = f"python{image.python_version}"
            adding = f"{_apt_command([f'{python}-venv'])} && {python} -m venv /opt/python"
            check = _Command(f"command -v {python} || {{ {adding}; }}", {})
            image = image._with(check, _Line('ENV PATH="/opt/python/bin:$PATH"'))
        return image._forced(force_build)

    def pip_install(
        self,
        *packages: str | Sequence[str],
        find_links: str | None = None,
        index_url: str | None = None,
        extra_index_url: str | None = None,
        pre: bool = False,
        extra_options: str = "",
        force_build: bool = False,
        env: Mapping[str, str | None] | None = None,
        **others: Any,
    ) -> Image:
        refuse_arguments("Image.pip_install", others)
        lines = [checked_line(one) for one in flattened("pip_install", packages)]
        flags = flags_for(find_links, index_url, extra_index_url, pre, extra_options)
        image = self._forced(force_build)
        return image._with(_Install(lines, flags, False, _checked_env(env))) if lines else image

    def uv_pip_install(
        self,
        *packages: str | Sequence[str],
        requirements: Iterable[str | os.PathLike[str]] | None = None,
        **options: Any,
    ) -> Image:
        """As `pip_install`, and also from files. Outside Docker, a node uses uv for both if it has it."""
        image = self._installing_files(requirements or (), packages, options)
        last = image._steps[-1] if image._steps[len(self._steps) :] else None
        if isinstance(last, _Install):
            image._steps = (*image._steps[:-1], last._replace(by_uv=True))
        return image

    def pip_install_from_requirements(self, requirements_txt: str | os.PathLike[str], **options: Any) -> Image:
        return self._installing_files([requirements_txt], (), options)

    def env(self, vars: Mapping[str, str]) -> Image:
        """Variables for the later steps, and for the function."""
        return self._with(_Variables(_checked_env(vars)))

    def apt_install(
        self,
        *packages: str | Sequence[str],
        force_build: bool = False,
        env: Mapping[str, str | None] | None = None,
        **others: Any,
    ) -> Image:
        refuse_arguments("Image.apt_install", others)
        names = flattened("apt_install", packages)
        return self.run_commands(*([_apt_command(names)] if names else []), force_build=force_build, env=env)

    def run_commands(
        self,
        *commands: str | Sequence[str],
        force_build: bool = False,
        env: Mapping[str, str | None] | None = None,
        **others: Any,
    ) -> Image:
        refuse_arguments("Image.run_commands", others)
        steps = [_Command(one, _checked_env(env)) for one in flattened("run_commands", commands)]
        return self._forced(force_build)._with(*steps)

    def entrypoint(self, entrypoint_commands: Sequence[str]) -> Image:
        """A program that is given the worker's command as its last arguments, and must end by running that."""
        if isinstance(entrypoint_commands, str):
            raise ConfigurationError(f"entrypoint takes a list, such as [{entrypoint_commands!r}].")
        image = self._with()
        image._entrypoint = flattened("entrypoint", entrypoint_commands)
        return image

    def workdir(self, path: str | os.PathLike[str]) -> Image:
        if not re.fullmatch(r"/[^\r\n]*", os.fspath(path)):
            raise ConfigurationError(f"workdir takes an absolute path; got {path!r}.")
        return self._with(_Line(f"WORKDIR {_quoted(os.fspath(path))}"))

    def add_local_python_source(self, *modules: str, **others: Any) -> Image:
        """Your own modules travel with every function, so this only checks that they are there."""
        from importlib.util import find_spec

        refuse_arguments("Image.add_local_python_source", others)
        for name in () if _current_link.in_worker else modules:
            spec = find_spec(name)
            if spec is None or "-packages" in (spec.origin or ""):
                raise ConfigurationError(f"{name} is no module of yours. If it is a package, name it in pip_install.")
        return self

    def pipe(self, func: Callable[..., Image], *args: Any, **kwargs: Any) -> Image:
        return func(self, *args, **kwargs)

    def imports(self) -> _Imports:
        """For imports at the top of a file that work only in this image. They are repeated in its workers."""
        return _Imports(self._blocks[-1], sys._getframe(1))

    @property
    def failed_imports(self) -> list[Block]:
        return [block for blocks in self._blocks for block in blocks]

    def describe(self, python: str) -> dict[str, Any]:
        """As an order has it, with `image` and `env` for its options."""
        if self._fault:
            raise ConfigurationError(self._fault)
        is_docker = (
            self._base is not None
            or bool(self._entrypoint)
            or any(type(one) in (_Command, _Line) for one in self._steps)
        )
        variables: dict[str, str] = {}
        installs, lines = [], []
        for step in self._steps:
            if isinstance(step, _Variables):
                variables.update(step.env)
                lines += [_env_line(*pair) for pair in step.env.items()] if is_docker else []
            elif isinstance(step, _Install):
                env = list({**variables, **step.env}.items())
                installs.append({"requirements": step.requirements, "flags": step.flags, "env": env})
                lines.append(_run_line(_install_command(step, python), step.env))
            elif isinstance(step, _Command):
                lines.append(_run_line(step.shell, step.env))
            else:
                lines.append(step.text)
        own = {"installs": [] if is_docker else installs, "entrypoint": self._entrypoint or []}
        if not is_docker:
            return {"ownEnvironment": own, "image": None, "imageSteps": None, "env": variables}
        base = self._base or f"python:{python}-slim-bookworm"
        return {"ownEnvironment": own, "image": base, "imageSteps": lines or None, "env": {}}

    def _with(self, *steps: _Step) -> Image:
        image = copy.copy(self)
        image._steps = (*self._steps, *steps)
        image._blocks = (*self._blocks, [])
        return image

    def _forced(self, is_forced: bool) -> Image:
        """A worker that imports the user's module must not have the image made yet again."""
        run = os.environ.get("BURLA_IMAGE_RUN", _THIS_RUN)
        return self._with(_Variables({"BURLA_IMAGE_RUN": run})) if is_forced else self

    def _installing_files(
        self, files: Iterable[str | os.PathLike[str]], packages: Iterable[Any], options: Any
    ) -> Image:
        if isinstance(files, str):
            raise ConfigurationError(f"requirements takes a list of files, such as [{files!r}].")
        try:
            lines = [line for file in files for line in lines_in(file)]
        except ConfigurationError as error:
            if not _current_link.in_worker:
                raise
            # The worker has its packages, and needs the file only to call another function with this image.
            image = self._with()
            image._fault = f"{error} Give its path from __file__, so that it travels with your module."
            return image
        return self.pip_install(*packages, *lines, **options)


add_lacking_members(Image)
