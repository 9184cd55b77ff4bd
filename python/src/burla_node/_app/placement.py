"""What decides where this process's calls go, besides their functions' own options."""

from __future__ import annotations

from typing import NamedTuple

from .._code_order import PYTHON


class Deployed(NamedTuple):
    #: The app's name on the mesh, which `deploy` may have been given.
    app: str
    #: Its functions and classes, each with the name that its app has in the code.
    members: frozenset[tuple[str | None, str]]


class Placement:
    def __init__(self) -> None:
        #: As under `burla-node run --detach`: each call or map is a stored job, which outlives the script.
        self.is_detached = False
        #: In a worker of a deployment: calls of what was deployed with it go to those deployments.
        self.deployed: Deployed | None = None
        #: The version of Python that the script has, and so a function with no image.
        self.scripts_python = PYTHON
        #: In a worker that has another: by module, the file that it has run, and the source of that.
        self.sources: dict[str, tuple[str, str]] = {}


placement = Placement()
