"""The five historical codes and the three solvers inside DYNO, under their own names and conventions."""

from dynowrap._base.lazy import lazy_names as _lazy_names

_HOMES = {
    "dyno": "_dyno",
    **dict.fromkeys(["dvode", "dvindy", "ddassl", "slsqp"], "_classic"),
    "seek": "_seek",
    "tpseek": "_seek",
    "prseek": "_seek",
    "ipf1": "_ipf1",
    "search": "_search",
    "dop0": "_dop0",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = _lazy_names(__name__, _HOMES)
