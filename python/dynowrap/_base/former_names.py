"""Lets pickles of earlier versions load: they name each class by the module that held it then."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# A module that is gone, and the modules that hold its classes now. A package that is gone needs its own entry.
FORMER_MODULES: dict[str, tuple[str, ...]] = {
    "_fit.curves": ("_results.fit_plot",),
    "_fit.objective": ("_fit.former",),
    "_fit.result": ("_fit.former", "_results.fit_result"),
    "_function": ("_trace.function",),
    "_problem.checks": ("_base.checks",),
    "_signal": ("_trace.signal",),
    "_solution": (),
    "_solution.legend": ("_results.data",),
    "_solution.solution": ("_results.solution",),
    "_solver.observer": ("_base.observer",),
    "_status": ("_base.status",),
    "_trajectory": ("_base.trajectory",),
}


class FormerModules:
    """A finder and loader of stand-ins, which Python asks only after it has failed to find a module itself."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "dynowrap" or module not in FORMER_MODULES:
            return None
        return ModuleSpec(name, self, loader_state=FORMER_MODULES[module], is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        stand_in = ModuleType(spec.name)
        for home in reversed(spec.loader_state):
            members = vars(import_module(f"dynowrap.{home}"))
            vars(stand_in).update({name: value for name, value in members.items() if not name.startswith("__")})
        return stand_in

    def exec_module(self, module: ModuleType) -> None:
        """`create_module` has filled it."""


def install() -> None:
    sys.meta_path.append(FormerModules())
