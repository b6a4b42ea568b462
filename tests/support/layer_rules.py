"""Reads the source for tests/package/test_layers.py. Each rule yields a file and what is wrong in it."""

import ast
import re
from collections import defaultdict
from fnmatch import fnmatch

PACKAGE = "python/dynowrap/"
NAMED_TUPLE = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
FOREIGN = {"sys._getframe", "table._kind", "table._spline"}  # SciPy's interp1d tells its kind in no other way.
LEGACY_ARRAYS = {"info", "rw"}  # The published conventions number their entries.


class Tree:
    """Source texts by their paths from the root. A Python module is named by a tuple, as ("_fit", "result")."""

    def __init__(self, files):
        self.python = {file: ast.parse(text) for file, text in files.items() if file.endswith(".py")}
        self.fortran = {
            file: re.sub(r"&\s*\n\s*&?", " ", re.sub(r"!.*", "", text)).lower()
            for file, text in files.items()
            if not file.endswith(".py")
        }
        self.modules = {module_of(file) for file in self.python} | {("_core",)}
        self.imports = [(file, *found) for file in self.python for found in self._imports(file)]
        homes = {
            name: file for file, text in self.fortran.items() for name in re.findall(r"(?m)^\s*module (\w+)\s*$", text)
        }
        self.uses = [
            (file, homes[name])
            for file, text in self.fortran.items()
            for name in re.findall(r"(?m)^\s*(?:use\b\s*(?:::)?|submodule\s*\()\s*(\w+)", text)
            if name in homes
        ]

    def _imports(self, file):
        """Each module of ours that is imported anywhere in a file, with the member taken from it, if any."""
        for node in ast.walk(self.python[file]):
            for dotted in _imported_names(node, module_of(file)[:-1]):
                top, *path = dotted.split(".")
                if top != "dynowrap":
                    continue
                if tuple(path) in self.modules:
                    yield tuple(path), None
                elif (*path, "__init__") in self.modules:
                    yield (*path, "__init__"), None
                elif tuple(path[:-1]) in self.modules:
                    yield tuple(path[:-1]), path[-1]
                else:
                    yield (*path[:-1], "__init__"), path[-1]


def module_of(file):
    return tuple(file.removeprefix(PACKAGE).removesuffix(".py").split("/"))


def folders_of(file):
    return tuple(file.split("/")[1:-1])


def _imported_names(node, package):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        start = ["dynowrap", *package][: len(package) + 2 - node.level] if node.level else []
        return [".".join(filter(None, [*start, node.module, alias.name])) for alias in node.names]
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
        return [argument.value for argument in node.args[:1] if isinstance(argument, ast.Constant)]
    return []


def _cycles(edges):
    """Of (file, user, used), those on a cycle among the children of one folder, be they modules or folders."""
    graph, lifted = defaultdict(set), []
    for file, user, used in edges:
        depth = next((i for i, (a, b) in enumerate(zip(user, used, strict=False), 1) if a != b), None)
        if depth:
            graph[user[:depth]].add(used[:depth])
            lifted.append((file, user[:depth], used[:depth]))
    for file, user, used in dict.fromkeys(lifted):
        reached, frontier = set(), {used}
        while frontier:
            reached |= frontier
            frontier = set().union(*(graph[node] for node in frontier)) - reached
        if user in reached:
            yield file, f"uses {'/'.join(used)}, which leads back to {'/'.join(user)}"


def _is_private(name):
    return name.startswith("_") and not name.endswith("__")


def _own_names(module):
    """What a module defines: functions, classes, variables, and the attributes that its classes set on themselves."""
    for node in ast.walk(module):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


class Layers:
    """The rules, given what each Python package and Fortran folder may use."""

    def __init__(self, python, fortran):
        self._python, self._fortran = python, fortran

    def rules(self):
        return [
            self.python_layers, self.python_cycles, self.loose_modules, self.private_members,
            self.fortran_layers, self.fortran_cycles, self.positional_arrays,
        ]  # fmt: skip

    def python_layers(self, tree):
        yield from ((file, "is in no layer") for file in tree.python if module_of(file)[0] not in self._python)
        for file, used, _ in tree.imports:
            own = module_of(file)[0]
            if used[0] not in (own, "_base", *self._python.get(own, "").split()):
                yield file, f"imports {'.'.join(used)}"

    def python_cycles(self, tree):
        return _cycles((file, module_of(file), used) for file, used, _ in tree.imports)

    def loose_modules(self, tree):
        for file in tree.python:
            if len(module_of(file)) == 1 and module_of(file)[0] not in ("__init__", "__main__"):
                yield file, "lies at the root of the package"

    def private_members(self, tree):
        yield from ((file, f"imports {name}") for file, _, name in tree.imports if name and _is_private(name))
        for file, module in tree.python.items():
            own = {*_own_names(module), *NAMED_TUPLE}
            private = [node for node in ast.walk(module) if isinstance(node, ast.Attribute) and _is_private(node.attr)]
            for expression in sorted({ast.unparse(node) for node in private if node.attr not in own} - FOREIGN):
                yield file, f"reaches for {expression}"

    def _layer(self, file):
        """A file's line in the table, and its folder to that line's depth."""
        folders = folders_of(file)
        for line in self._fortran:
            if fnmatch(folder := "/".join(folders[: line.count("/") + 1]), line):
                return line, folder
        return None, "/".join(folders)

    def fortran_layers(self, tree):
        yield from ((file, "is in no layer") for file in tree.fortran if self._layer(file)[0] is None)
        for file, used in dict.fromkeys(tree.uses):
            (line, folder), (used_line, used_folder) = self._layer(file), self._layer(used)
            if folder != used_folder and used_line not in ("base", *self._fortran.get(line, "").split()):
                yield file, f"uses {used}"

    def fortran_cycles(self, tree):
        """Among folders; the compiler allows none among modules."""
        return _cycles((file, (*folders_of(file), file), (*folders_of(used), used)) for file, used in tree.uses)

    def positional_arrays(self, tree):
        """An argument whose every extent is a number holds a different thing at each position."""
        for file, text in tree.fortran.items():
            shims = re.findall(r"(?s)subroutine (\w+)\([\w\s,]*\)\s*bind\(c\)(.*?)end subroutine", text)
            for routine, body in shims if file.endswith("_shims.f90") else ():
                for attributes, entities in re.findall(r"(.*intent.*)::(.*)", body):
                    shared = re.search(r"dimension\([\d\s,:]+\)", attributes)
                    for name in re.findall(r"\w+" if shared else r"(\w+)\([\d\s,:]+\)", _outermost(entities)):
                        if name not in LEGACY_ARRAYS:
                            yield file, f"{routine} takes the positional array {name}"


def _outermost(entities):
    """Declared entities without the parentheses within their shapes, as in x(sizes(1), 2)."""
    depth, kept = 0, ""
    for letter in entities:
        depth += letter == "("
        kept += letter if depth < 2 else ""
        depth -= letter == ")"
    return kept
