"""Builds the JavaScript, and puts it in the wheel."""

from __future__ import annotations

import shutil
import subprocess
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class JavaScriptHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        repository = Path(self.root).parent
        node = shutil.which("node")
        if node is None:
            raise SystemExit("Building burla-node needs Node.js 20.19 or later, and npm.")
        subprocess.run([node, str(repository / "scripts" / "setup.js")], check=True)
        if version == "editable":
            return
        dist = repository / "dist"
        for path in dist.rglob("*"):
            if path.is_file() and not {"types", "__pycache__"} & set(path.relative_to(dist).parts):
                build_data["force_include"][str(path)] = f"burla_node/_js/{path.relative_to(dist).as_posix()}"
        build_data["force_include"][str(repository / "LICENSE")] = "burla_node/LICENSE"
