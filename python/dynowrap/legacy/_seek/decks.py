"""The data decks of appendices B, E and F: what they hold, and running them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from dynowrap._base.limits import MAX_INTERVALS, MAX_STATES
from dynowrap._base.watch import Watch
from dynowrap._engines.seek import MAX_UNKNOWNS, Ranges, default_iterations
from dynowrap._trace.model import Model, Vector
from dynowrap._trace.record import Record
from dynowrap._trace.tape import Tape, TooManyOperations
from dynowrap.legacy._seek import algebraic, dynamic
from dynowrap.legacy._seek.cards import INTEGER_WIDTH, REAL_WIDTH, Cards, decode, integer, real
from dynowrap.legacy._seek.common import Settings
from dynowrap.legacy._seek.expression import parse
from dynowrap.legacy._seek.source import DeckError

_ORDER, _FREE, _PARAMETERS = "the order", "the number of free initial conditions", "the number of parameters"
_STRIDE, _STEPS, _OPTION = "the steps between printed rows", "the number of steps", "the input option"
_ESTIMATE = "the estimated minimum"


class Deck(NamedTuple):
    start: Vector  # Of the unknowns.
    estimate: float
    records: tuple[Record, ...]  # The function; or the dynamics and the index's term.
    layout: dynamic.Layout | None = None
    stride: int = 1


def read_deck(program: str, data: bytes) -> Deck:
    """`program` is "seek", "tpseek" or "prseek". Every fault is a `DeckError`."""
    text = decode(data)
    try:
        return _read(program, Cards(text))
    except DeckError as error:
        try:  # On a card reader a blank card is a card of zeros.
            return _read(program, Cards(text, blanks_count=True))
        except DeckError:
            raise error from None


def run_deck(deck: Deck, watch: Watch, max_iterations: int | None = None) -> OptimizeResult:
    x = deck.start.copy()
    iterations = default_iterations(len(x)) if max_iterations is None else max_iterations
    settings = Settings(estimate=deck.estimate, max_iterations=iterations)
    ranges = Ranges(np.full(len(x), -np.inf), np.full(len(x), np.inf), np.ones(len(x)))
    varies = [True] * len(x) if deck.layout is None else deck.layout.varies
    models = [Model(record, varies, len(record.outputs)) for record in deck.records]
    if deck.layout is None:
        return algebraic.minimise([*models, None, None], x, ranges, settings, watch)
    return dynamic.minimise(models, deck.layout, x, ranges, settings, watch)


def _read(program: str, cards: Cards) -> Deck:
    deck = _algebraic(cards) if program == "seek" else _dynamic(cards, identifies=program == "prseek")
    cards.finish()
    return deck


def _algebraic(cards: Cards) -> Deck:
    name = "the number of variables"
    size, estimate = cards.fields([name, _ESTIMATE], [INTEGER_WIDTH, REAL_WIDTH], required=1)
    n = integer(size, name, 1, MAX_UNKNOWNS)
    start = np.array(cards.reals(n, "the starting point"))
    return Deck(start, real(estimate), (_equations(cards, ["the function"], range(n)),))


def _dynamic(cards: Cards, *, identifies: bool) -> Deck:
    names = [_ORDER, _FREE, _PARAMETERS, _STRIDE, _STEPS] if identifies else [_ORDER, _FREE, _STRIDE, _STEPS, _OPTION]
    sizes = dict(zip(names, cards.fields(names, [INTEGER_WIDTH] * 5, required=4 + identifies), strict=True))
    n = integer(sizes[_ORDER], _ORDER, 1, MAX_STATES)
    n_p = integer(sizes[_PARAMETERS], _PARAMETERS, 0, MAX_UNKNOWNS) if identifies else 0
    nfree = integer(sizes[_FREE], _FREE, 0 if n_p else 1, n)
    stride = integer(sizes[_STRIDE], _STRIDE, 0, MAX_INTERVALS)
    steps = integer(sizes[_STEPS], _STEPS, 1, MAX_INTERVALS)
    if not identifies and integer(sizes[_OPTION], _OPTION, 0, 3) == 3:
        raise sizes[_OPTION].error("input option 3, equations in the original's punched form, is not supported; use 1")
    try:
        dynamic.check_sizes(n, nfree + n_p, steps)
    except ValueError as error:
        raise sizes[_ORDER].error(str(error)) from None

    times = cards.fields(["the initial time", "the final time", _ESTIMATE], [REAL_WIDTH] * 3, required=2)
    t0, tf, estimate = map(real, times)
    if tf == t0 or (identifies and tf < t0):
        raise times[1].error(f"the final time must {'lie after' if identifies else 'differ from'} the initial time")
    x0, p = np.array(cards.reals(n, "the initial conditions")), np.array(cards.reals(n_p, "the parameters"))
    layout = dynamic.Layout(x0, p, nfree, t0, tf, steps, identifies)
    variables = [*range(1, 1 + n + n_p), 0]  # In a deck, time comes last.
    dynamics = _equations(cards, [f"the equation of X({k})" for k in range(1, n + 1)], variables)
    term = _equations(cards, ["the index's integrand" if identifies else "the index"], variables)
    return Deck(layout.inputs[-layout.unknowns :], estimate, (dynamics, term), layout, stride or steps)


def _equations(cards: Cards, names: Sequence[str], variables: Sequence[int]) -> Record:
    tape, outputs = Tape(len(variables)), []
    for name in names:
        spans = cards.equation(name)
        try:
            outputs.append(parse(spans, tape, variables))
        except TooManyOperations as error:
            raise spans[0].error(f"the model is too long: {error}") from None
    return tape.record(outputs)
