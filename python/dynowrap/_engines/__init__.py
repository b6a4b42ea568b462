"""The methods that solve a formulation, each imported on first use."""

from functools import cache
from importlib import import_module

from dynowrap._base.trajectory import Trajectory
from dynowrap._engines.protocol import Engine, Options, Outcome, Point, Simulator, Start

__all__ = ["METHODS", "Engine", "Options", "Outcome", "Point", "Simulator", "Start", "Trajectory", "engine_class"]

METHODS = {
    "multiple-shooting": ("shooting", "ShootingEngine"),
    "dyno": ("dyno", "DynoEngine"),
    "seek": ("seek", "SeekEngine"),
    "ipf1": ("ipf1", "Ipf1Engine"),
}


@cache
def engine_class(method: str) -> type[Engine]:
    module, name = METHODS[method]
    return getattr(import_module(f"{__name__}.{module}"), name)
