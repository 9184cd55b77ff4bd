"""Reads the user's source up to the map, in the order in which it has run, and keeps what may be set-up."""

from __future__ import annotations

import ast
import importlib.util
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import FrameType, FunctionType

from .names import may_set_up, names_context, names_registering
from .origins import namespace_named, origin_of
from .scopes import Binding, Expression, Route, Scope, from_last_module, route_of
from .sources import Definition, Source, cells, source_of_file, source_of_text
from .statement import Imported, Kind, Moment, Statement

#: A large package of the user's own must not hold up the first map for long.
_MAX_MODULE_CHARS = 1_000_000
_MAX_CALLS_OF_FUNCTION = 4
_LEAVING = (ast.Return, ast.Raise, ast.Continue, ast.Break)


@dataclass(frozen=True)
class _At:
    scope: Scope
    file: str
    moment: Moment
    #: The line that is running, in a block that has not ended.
    line: int | None = None

    def if_so(self, test: ast.expr | None, is_true: bool = True) -> _At:
        """Without a test, there is no telling whether it has run."""
        condition = (Expression(test, self.scope) if test else None, is_true)
        return replace(self, moment=replace(self.moment, conditions=(*self.moment.conditions, condition)), line=None)


def _has_line(block: Sequence[ast.stmt], line: int | None) -> bool:
    return bool(block) and line is not None and block[0].lineno <= line <= (block[-1].end_lineno or 0)


class Reading:
    def __init__(self, frames: Sequence[FrameType]) -> None:
        self.found: list[Statement | Imported] = []
        #: By the name of their module. A notebook has one for each cell.
        self.sources: dict[str, list[Source]] = {}
        #: The functions whose calls are under way.
        self.running: set[ast.AST] = set()
        self._scopes: dict[str, Scope] = {}
        self._calls: Counter[ast.AST] = Counter()
        self._chars_left = _MAX_MODULE_CHARS
        self._read_cells(frames)
        for place, frame in enumerate(frames):
            self._read_frame(frame, place)

    def _read_cells(self, frames: Sequence[FrameType]) -> None:
        texts = cells()
        under_way = {source_of_file(frame.f_code.co_filename).text.strip() for frame in frames}
        for number, text in enumerate(texts):
            if number < len(texts) - 1 or text.strip() not in under_way:
                self._read_top(source_of_text(text), namespace_named("__main__"), f"In[{number}]", None, None)

    def _read_top(
        self, source: Source, namespace: dict[str, object], file: str, line: int | None, module: str | None
    ) -> None:
        scope = self._scopes.setdefault(str(namespace.get("__name__")), Scope(namespace))
        self.sources.setdefault(scope.module, []).append(source)
        self._block(source.body, _At(scope, file, Moment(module), line))

    def _read_frame(self, frame: FrameType, place: int) -> None:
        code, module = frame.f_code, str(frame.f_globals.get("__name__"))
        source, line = source_of_file(code.co_filename), frame.f_lineno or 0
        file = os.path.basename(code.co_filename)
        if code.co_name == "<module>":
            is_cell = bool(cells()) and source.text.strip() == cells()[-1].strip()
            self._read_top(source, frame.f_globals, f"In[{len(cells()) - 1}]" if is_cell else file, line, None)
            return
        self._read_module(module)
        function = source.function_at(code.co_name, line)
        if function:
            self.running.add(function)
            scope = Scope(frame.f_globals, self._scopes.get(module) or Scope(frame.f_globals), place)
            scope.bindings = {name: Binding(scope) for name in code.co_varnames}
            self._block(function.body, _At(scope, file, Moment(None), line))

    def _read_module(self, module: str) -> None:
        namespace = namespace_named(module)
        file = namespace.get("__file__")
        is_new = module not in self._scopes and module != "__main__" and self._chars_left > 0
        if is_new and isinstance(file, str) and file.endswith(".py") and origin_of(module) == "own":
            source = source_of_file(file)
            self._chars_left -= len(source.text)
            self._read_top(source, namespace, os.path.basename(file), None, module)

    def _block(self, block: Sequence[ast.stmt], at: _At) -> None:
        ended = replace(at, line=None) if at.line else at
        for node in block:
            if at.line and at.line <= (node.end_lineno or 0):
                return self._under_way(node, at)
            if isinstance(node, _LEAVING):
                return
            self._statement(node, ended)
            if isinstance(node, ast.If) and isinstance(node.body[-1], _LEAVING) and not at.line:
                ended = ended.if_so(node.test, is_true=False)

    def _under_way(self, node: ast.stmt, at: _At) -> None:
        """The map is inside it, so the branch that leads there has been taken."""
        if isinstance(node, (ast.For, ast.AsyncFor)):
            self._bind(node.target, at)
        for item in getattr(node, "items", []) if _has_line(getattr(node, "body", []), at.line) else []:
            self._bind(item.optional_vars, at)
            if isinstance(item.context_expr, ast.Call):
                self._keep("enter", item.context_expr, at)
        inner = [one.body for name in ("handlers", "cases") for one in getattr(node, name, [])]
        for block in (*(getattr(node, name, []) for name in ("body", "orelse", "finalbody")), *inner):
            if _has_line(block, at.line):
                self._block(block, at)

    def _statement(self, node: ast.stmt, at: _At) -> None:
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            self._import(node, at)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            self._call(node.value, at, "call")
        elif isinstance(node, (ast.Assign, ast.AnnAssign, ast.AugAssign)):
            self._assignment(node, at)
        elif isinstance(node, (*Definition, ast.ClassDef)):
            self._definition(node, at)
        else:
            self._compound(node, at)

    def _compound(self, node: ast.stmt, at: _At) -> None:
        if isinstance(node, ast.If):
            self._block(node.body, at.if_so(node.test))
            self._block(node.orelse, at.if_so(node.test, is_true=False))
        elif isinstance(node, (ast.For, ast.AsyncFor, ast.While)):
            target = getattr(node, "target", None)
            self._bind(target, at)
            self._block([*node.body, *node.orelse], at.if_so(None))
            # What the body has seen in it is gone.
            self._bind(target, at)
        elif isinstance(node, (ast.With, ast.AsyncWith)):
            self._ended_with(node, at)
        elif isinstance(node, ast.Try):
            self._block([*node.body, *node.orelse], at)
            for handler in node.handlers:
                self._block(handler.body, at.if_so(None))
            self._block(node.finalbody, at)
        else:
            for case in getattr(node, "cases", []):
                self._block(case.body, at.if_so(None))

    def _ended_with(self, node: ast.With | ast.AsyncWith, at: _At) -> None:
        undone = set(at.moment.undone)
        for item in node.items:
            self._bind(item.optional_vars, at)
            route = route_of(item.context_expr.func, at.scope) if isinstance(item.context_expr, ast.Call) else None
            if route and names_context(route[-1]):
                undone.add(from_last_module(route)[0])
        self._block(node.body, replace(at, moment=replace(at.moment, undone=frozenset(undone))))

    def _import(self, node: ast.Import | ast.ImportFrom, at: _At) -> None:
        for alias in node.names:
            if isinstance(node, ast.Import):
                parts = alias.name.split(".")
                bound, path = (alias.asname, parts) if alias.asname else (parts[0], parts[:1])
            else:
                parts = [*self._source_of(node, at.scope).split("."), alias.name]
                bound, path = alias.asname or alias.name, parts
            if bound == "*":
                at.scope.starred.append(".".join(parts[:-1]))
            else:
                at.scope.bindings[bound] = Binding(at.scope, path=tuple(path))
            modules = [name for count in range(len(parts)) if origin_of(name := ".".join(parts[: count + 1]))]
            if modules:
                name = alias.asname or parts[-1]
                self.found.append(Imported(modules[-1], name, at.scope.module, f"{at.file}:{node.lineno}"))
            for module in modules:
                self._read_module(module)

    def _source_of(self, node: ast.ImportFrom, scope: Scope) -> str:
        package = str(scope.namespace.get("__package__") or "")
        if node.level > len(package.split(".")) or (node.level and not package):
            # It has failed, in a `try`.
            return ""
        return importlib.util.resolve_name("." * node.level + (node.module or ""), package)

    def _assignment(self, node: ast.Assign | ast.AnnAssign | ast.AugAssign, at: _At) -> None:
        if node.value is None:
            return
        if isinstance(node.value, ast.Call):
            self._call(node.value, at, "result")
        for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
            if isinstance(target, ast.Name) and not isinstance(node, ast.AugAssign):
                at.scope.bindings[target.id] = _binding_to(node.value, at.scope, at.scope, not at.moment.conditions)
            else:
                self._bind(target, at)

    def _bind(self, target: ast.expr | None, at: _At) -> None:
        if isinstance(target, ast.Name):
            at.scope.bindings[target.id] = Binding(at.scope)
        elif isinstance(target, (ast.Tuple, ast.List)):
            for one in target.elts:
                self._bind(one, at)
        elif target and (route := route_of(target, at.scope)):
            self._add("assign", target, route, at)

    def _definition(self, node: ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef, at: _At) -> None:
        function = (node, at.file) if isinstance(node, ast.FunctionDef) else None
        at.scope.bindings[node.name] = Binding(at.scope, function=function)
        for decorator in node.decorator_list:
            call = decorator if isinstance(decorator, ast.Call) else None
            callee = call.func if call else decorator
            route = route_of(callee, at.scope)
            if route and names_registering(route[-1]):
                defined = Expression(ast.copy_location(ast.Name(node.name, ast.Load()), node), at.scope)
                self._add("decorate", callee, route, at, call, defined)

    def _call(self, call: ast.Call, at: _At, kind: Kind) -> None:
        binding = self._binding_of(call.func, at.scope)
        if binding and binding.function:
            self._follow(call, binding, at)
        elif isinstance(call.func, ast.Name) and call.func.id == "setattr" and len(call.args) == 3:
            owner, name, _ = call.args
            if isinstance(name, ast.Constant) and isinstance(name.value, str):
                self._bind(ast.copy_location(ast.Attribute(owner, name.value, ast.Load()), call), at)
        else:
            self._keep(kind, call, at)

    def _binding_of(self, callee: ast.expr, scope: Scope) -> Binding | None:
        route = route_of(callee, scope)
        if route is None:
            return scope.find(callee.id) if isinstance(callee, ast.Name) else None
        try:
            function = namespace_named(".".join(route[:-1])).get(route[-1])
        except TypeError:
            # It is an item of something, and so no module's function.
            return None
        is_function = isinstance(function, FunctionType)
        home = self._scopes.get(function.__module__) if is_function else None
        return home.bindings.get(getattr(function, "__name__", "")) if home else None

    def _follow(self, call: ast.Call, binding: Binding, at: _At) -> None:
        """Into a function of the user's, such as `set_style()`."""
        assert binding.function
        function, file = binding.function
        self._calls[function] += 1
        if self._calls[function] > _MAX_CALLS_OF_FUNCTION:
            return
        home = binding.scope
        scope = Scope(home.namespace, home)
        signature = function.args
        positional = [one.arg for one in (*signature.posonlyargs, *signature.args)]
        named = [one.arg for one in signature.kwonlyargs]
        rest = [one.arg for one in (signature.vararg, signature.kwarg) if one]
        scope.bindings = {name: Binding(scope) for name in (*positional, *named, *rest)}
        is_spread = any(isinstance(one, ast.Starred) for one in call.args) or not all(one.arg for one in call.keywords)
        defaults = [*zip(positional[::-1], signature.defaults[::-1]), *zip(named, signature.kw_defaults)]
        given = [*zip(positional, call.args), *((str(one.arg), one.value) for one in call.keywords)]
        for pairs, seen_from in () if is_spread else ((defaults, home), (given, at.scope)):
            scope.bindings.update({name: _binding_to(node, seen_from, scope, True) for name, node in pairs if node})
        self._block(function.body, _At(scope, file, at.moment))

    def _keep(self, kind: Kind, call: ast.Call, at: _At) -> None:
        route = route_of(call.func, at.scope)
        if route and may_set_up(kind, route):
            self._add(kind, call.func, route, at, call)

    def _add(
        self,
        kind: Kind,
        target: ast.expr,
        route: Route,
        at: _At,
        call: ast.Call | None = None,
        defined: Expression | None = None,
    ) -> None:
        route = from_last_module(route)
        if origin_of(route[0]) in ("standard", "installed") and route[0] not in at.moment.undone:
            place = f"{at.file}:{target.lineno}"
            self.found.append(Statement.of(kind, target, route, place, at.moment, at.scope, call, defined))


def _binding_to(node: ast.expr, seen_from: Scope, scope: Scope, is_sure: bool) -> Binding:
    is_other_name = isinstance(node, (ast.Name, ast.Attribute))
    path = route_of(node, seen_from) if is_other_name else None
    is_plain_path = path is not None and all(isinstance(part, str) for part in path)
    expression = Expression(node, seen_from) if is_sure and not is_plain_path else None
    return Binding(scope, path=path if is_plain_path and is_sure else None, expression=expression)
