"""What all plots share."""

from typing import Any


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: run `pip install matplotlib`, or install dynowrap[plot].") from error
    return pyplot


def literal(name: str) -> str:
    """A user's name as a label that Matplotlib shows as it is, and not as mathematics or as a hidden entry."""
    label = "".join(letter if letter.isprintable() else " " for letter in name).replace("$", r"\$")
    return " " + label if label.startswith("_") else label
