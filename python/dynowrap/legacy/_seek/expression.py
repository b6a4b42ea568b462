"""Fortran IV arithmetic expressions, parsed straight onto a tape. No part of the text is ever run as Python."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from dynowrap._trace.record import Op, Record
from dynowrap._trace.tape import Tape
from dynowrap.legacy._seek.source import DeckError, Span, quoted

MAX_NESTING = 100
MAX_CHARACTERS = 100_000  # In one expression, without its blanks.
MAX_INTEGER = 2**31 - 1
_WIDEST_GAP_IN_NUMBER = 5

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ED][+-]?[0-9]+)?)|(?P<name>[A-Z][A-Z0-9]*)|(?P<sign>\*\*|[-+*/()])",
    re.IGNORECASE | re.ASCII,
)
# Table II. Two entries are an operation followed by a division: see `_Parser.call`.
_FUNCTIONS = {
    "EXP": Op.EXP, "ALOG": Op.LOG, "ALOG10": Op.LOG, "SIN": Op.SIN, "COS": Op.COS, "TAN": Op.TAN, "COTAN": Op.TAN,
    "ARSIN": Op.ASIN, "ARCOS": Op.ACOS, "ATAN": Op.ATAN, "SINH": Op.SINH, "COSH": Op.COSH, "TANH": Op.TANH,
    "SQRT": Op.SQRT, "ABS": Op.ABS,
}  # fmt: skip
_LATER_NAMES = {"LOG": "ALOG", "LOG10": "ALOG10", "ASIN": "ARSIN", "ACOS": "ARCOS"}
_OPERATORS = {"+": Op.ADD, "-": Op.SUBTRACT, "*": Op.MULTIPLY, "/": Op.DIVIDE, "**": Op.POWER}
_HINTS = {
    "^": "; a power is written **",
    "=": "; write only the right-hand side",
    ",": "; a decimal has a point, and every function has one argument",
    "[": "; subscripts go in round brackets",
}


class _Token(NamedTuple):
    kind: str  # "number", "name", "sign" or "end"
    text: str
    line: int
    column: int

    def error(self, cause: str) -> DeckError:
        return DeckError(self.line, self.column, cause)

    def unexpected(self, wanted: str) -> DeckError:
        return self.error(f"expected {wanted}, but {'the expression ends' if self.kind == 'end' else self.found()}")

    def found(self) -> str:
        return f"found {quoted(self.text)}"


class _Node(NamedTuple):
    """A real value. An integer one stays a Python `int` until it meets a real, as Fortran's arithmetic requires."""

    node: int


def parse(spans: Sequence[Span], tape: Tape, variables: Sequence[int]) -> int:
    """Add the expression to the tape and return its node. X(k) and Y(k) are both the input `variables[k - 1]`."""
    parser = _Parser(_tokens(spans), tape, variables)
    value = parser.sum()
    if (token := parser.take()).kind != "end":
        raise token.error("this ')' closes nothing") if token.text == ")" else token.unexpected("an operator")
    return parser.real(value)


def parse_text(text: str, variables: int) -> Record:
    """An expression on any number of lines, with no card columns."""
    if len(text) > 10 * MAX_CHARACTERS:
        raise DeckError(1, 1, f"the expression is longer than the limit of {MAX_CHARACTERS:,} characters")
    tape = Tape(variables)
    spans = [Span(number, 1, line) for number, line in enumerate(text.split("\n"), 1)]
    return tape.record([parse(spans, tape, range(variables))])


def _tokens(spans: Sequence[Span]) -> list[_Token]:
    """Blanks mean nothing in Fortran IV, and a token may go on on the next card."""
    characters: list[str] = []
    places = []
    for span in spans:
        if gap := re.search(rf"[0-9.]\s{{{_WIDEST_GAP_IN_NUMBER + 1},}}[0-9]", span.text):
            cause = "a number follows another; an operator is missing, or a sequence number starts before column 73"
            raise span.error(cause, gap.end() - 1)
        for offset, character in enumerate(span.text):
            if character.isspace():
                continue
            if len(characters) == MAX_CHARACTERS:
                raise span.error(f"the expression is longer than the limit of {MAX_CHARACTERS:,} characters", offset)
            characters.append(character)
            places.append((span.line, span.column + offset))
    text, tokens, position = "".join(characters), [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            stray = text[position]
            raise DeckError(
                *places[position], f"{quoted(stray)} has no meaning in an expression{_HINTS.get(stray, '')}"
            )
        tokens.append(_Token(str(match.lastgroup), match[0].upper(), *places[position]))
        position = match.end()
    line, column = places[-1] if places else (spans[0].line, spans[0].column - 1)
    return [_Token("end", "", line, column + 1), *reversed(tokens)]


class _Parser:
    def __init__(self, tokens: list[_Token], tape: Tape, variables: Sequence[int]) -> None:
        self.tokens, self.tape, self.variables = tokens, tape, variables  # The next token is the last.
        self.depth = 0

    def take(self) -> _Token:
        return self.tokens.pop() if len(self.tokens) > 1 else self.tokens[0]

    def accept(self, *signs: str) -> _Token | None:
        return self.tokens.pop() if self.tokens[-1].text in signs else None

    def sum(self) -> int | _Node:
        value = self.product()
        while operator := self.accept("+", "-"):
            value = self.combine(operator, value, self.product())
        return value

    def product(self) -> int | _Node:
        value = self.power()
        while operator := self.accept("*", "/"):
            value = self.combine(operator, value, self.power())
        return value

    def power(self) -> int | _Node:
        """A sign binds less tightly than **, and ** groups from the right."""
        sign = self.accept("+", "-")
        value = self.primary()
        if operator := self.accept("**"):
            self.descend(operator)
            value = self.combine(operator, value, self.power())
            self.depth -= 1
        if sign is None or sign.text == "+":
            return value
        return -value if isinstance(value, int) else self.apply(Op.NEGATE, value)

    def primary(self) -> int | _Node:
        token = self.take()
        if token.kind == "number":
            return self.number(token)
        if token.text == "(":
            return self.bracketed(token)
        if token.kind != "name":
            raise token.unexpected("a number, a variable, a function or '('")
        return self.variable(token) if token.text in ("X", "Y") else self.call(token)

    def descend(self, token: _Token) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise token.error(f"brackets and powers are nested deeper than the limit of {MAX_NESTING}")

    def bracketed(self, opening: _Token) -> int | _Node:
        self.descend(opening)
        value = self.sum()
        self.depth -= 1
        if (token := self.take()).text != ")":
            raise (
                opening.error("this '(' is never closed")
                if token.kind == "end"
                else token.unexpected("an operator or ')'")
            )
        return value

    def opening(self, name: _Token) -> _Token:
        if (token := self.take()).text != "(":
            raise token.unexpected(f"'(' after {name.text}")
        return token

    def number(self, token: _Token) -> int | _Node:
        value = float(token.text.replace("D", "E"))
        if token.text.isdigit():
            return _integer(value, token)
        if math.isinf(value):
            raise token.error(f"{quoted(token.text)} is too large for a real number")
        return _Node(self.tape.constant(value))

    def variable(self, name: _Token) -> _Node:
        opening = self.opening(name)
        first = self.tokens[-1]
        subscript = self.bracketed(opening)
        if not isinstance(subscript, int):
            raise first.error(f"the subscript of {name.text} must be an integer constant")
        if not 1 <= subscript <= len(self.variables):
            last = f"{name.text}({len(self.variables)})"
            raise first.error(
                f"the subscript of {name.text}({subscript}) is out of range: there are {name.text}(1) to {last}"
            )
        return _Node(self.variables[subscript - 1])

    def call(self, token: _Token) -> _Node:
        name = token.text.removeprefix("D")  # The double-precision names.
        name = _LATER_NAMES.get(name, name)
        if name not in _FUNCTIONS:
            known = ", ".join(_FUNCTIONS)
            raise token.error(f"unknown name {quoted(token.text)}; variables are X(1), X(2), ... and functions {known}")
        value = self.apply(_FUNCTIONS[name], self.bracketed(self.opening(token)))
        if name == "ALOG10":
            return self.apply(Op.DIVIDE, value, _Node(self.tape.constant(math.log(10))))
        return self.apply(Op.DIVIDE, 1, value) if name == "COTAN" else value

    def combine(self, operator: _Token, left: int | _Node, right: int | _Node) -> int | _Node:
        if isinstance(left, int) and isinstance(right, int):
            return _integer(_integer_operation(operator, left, right), operator)
        if operator.text == "/" and self.tape.number(self.real(right)) == 0:
            raise operator.error("division by zero" + "; integers divide without a remainder" * isinstance(right, int))
        return self.apply(_OPERATORS[operator.text], left, right)

    def apply(self, op: Op, *operands: int | _Node) -> _Node:
        return _Node(self.tape.append(int(op), *map(self.real, operands)))

    def real(self, value: int | _Node) -> int:
        return self.tape.constant(float(value)) if isinstance(value, int) else value.node


def _integer_operation(operator: _Token, left: int, right: int) -> float:
    """Before truncation. Floats hold every result that is in range exactly, and cannot grow without end."""
    try:
        match operator.text:
            case "+":
                return left + right
            case "-":
                return left - right
            case "*":
                return left * right
            case "/":
                return left / right
        return float(left) ** right
    except ZeroDivisionError:
        raise operator.error("integer division by zero") from None
    except OverflowError:
        return math.inf


def _integer(value: float, token: _Token) -> int:
    if abs(value) > MAX_INTEGER:
        raise token.error(f"an integer is past the limit of {MAX_INTEGER:,}; write it with a decimal point")
    return int(value)
