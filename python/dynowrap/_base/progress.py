"""Progress bars, for a terminal or a notebook."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

QUIET_SECONDS = 1.0


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def someone_is_watching() -> bool:
    """Whether standard error is a terminal, or we run in a notebook's kernel."""
    if _in_notebook():
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # No stream, or a closed one.
        return False


def _has_no_size() -> bool:
    """Some terminals report zero columns, on which tqdm would draw nothing."""
    try:
        return 0 in os.get_terminal_size(sys.stderr.fileno())
    except (AttributeError, OSError, ValueError):
        return False


def open_bar(description: str, **options: Any) -> Any:
    """A tqdm bar that leaves no trace: a widget in a notebook that has them, and text elsewhere."""
    has_widgets = _in_notebook() and find_spec("ipywidgets") is not None
    if not has_widgets and _has_no_size():
        options = {"ncols": 80, "nrows": 24, **options}
    return import_module("tqdm.auto" if has_widgets else "tqdm").tqdm(desc=description, leave=False, **options)
