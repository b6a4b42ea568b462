"""The cards of a deck, punched in fixed columns or typed freely."""

import codecs
import math
import re
from collections.abc import Sequence

from dynowrap.legacy._seek.source import DeckError, Span, quoted

MAX_BYTES = 1_000_000
INTEGER_WIDTH, REAL_WIDTH = 5, 15
_LAST_COLUMN = 72
_REALS_PER_CARD = 5  # The fifth ends in column 75.

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors put in place of a minus and a blank.
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f", "--  ")
_REAL = re.compile(r"([+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+))(?:[ED]([+\- ]?[0-9]+)|([+-][0-9]+))?", re.I | re.ASCII)
_SEQUENCE_NUMBER = re.compile(r" *(?:[0-9][0-9 ]*|[0-9]*[A-Z][\w .-]*)", re.I | re.ASCII)
_CONTINUATION = re.compile(r"\s*C(?!\s*O\s*(?:S\s*+H?|T\s*A\s*N)\s*\()", re.I)


def decode(data: bytes) -> str:
    """UTF-8 unless a byte-order mark says otherwise. Only a comment can hold a character outside ASCII anyway."""
    if len(data) > MAX_BYTES:
        line = data.count(b"\n", 0, MAX_BYTES) + 1
        raise DeckError(
            line, MAX_BYTES - data.rfind(b"\n", 0, MAX_BYTES), f"the deck passes the limit of {MAX_BYTES:,} bytes"
        )
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    return data.decode(encoding, errors="replace").translate(_LOOKALIKES).rstrip("\x1a")


class Cards:
    """Hands out the cards in order. A blank line is skipped, or with `blanks_count` read as a card of zeros."""

    def __init__(self, text: str, *, blanks_count: bool = False) -> None:
        lines = [
            Span(number, 1, line.rstrip()) for number, line in enumerate(re.split(r"\r{0,2}\n|\r", text.rstrip()), 1)
        ]
        self._end = Span(len(lines) + bool(lines[-1].text), 1, "")
        lines = [line for line in lines if not line.text.lstrip().startswith(("!", "#"))]
        self._cards = [line for line in reversed(lines) if line.text or blanks_count]  # The next is the last.
        telling = self._cards[-1:] + [card for card in self._cards if "(" in card.text]
        self._numbered = any(_has_clear_number(card.text) for card in telling)

    def fields(self, names: Sequence[str], widths: Sequence[int], required: int) -> list[Span]:
        """The numbers on one card. Those after the first `required` may be left out, and are then zero."""
        card = self._number_card(", ".join(names), wanted=0)
        words = _words(card)
        if len(words) != len(names) or not all(_REAL.fullmatch(word.text) for word in words):
            words = _in_columns(card, widths) or words
        _check_numbers(words, names)
        after = Span(card.line, len(card.text) + 1, "")
        if len(words) < required:
            raise after.error(f"{names[len(words)]} is missing; this card holds {', '.join(names)}")
        return words + [after._replace(text="0")] * (len(names) - len(words))

    def reals(self, count: int, what: str) -> list[float]:
        """So many numbers, from as many cards as they take."""
        found: list[Span] = []
        while wanted := count - len(found):
            card = self._number_card(what, wanted)
            words = _words(card)
            if len(words) != wanted or not all(_REAL.fullmatch(word.text) for word in words):
                on_card = min(wanted, max(_REALS_PER_CARD, math.ceil(len(card.text) / REAL_WIDTH)))
                words = _in_columns(card, [REAL_WIDTH] * on_card) or words
            _check_numbers(words, [f"number {len(found) + k} of {count} in {what}" for k in range(1, wanted + 1)])
            found += words
        return [real(word) for word in found]

    def equation(self, what: str) -> list[Span]:
        """The text of a card, and of the next one for as long as a card is marked with a C."""
        spans: list[Span] = []
        while True:
            card = self._without_sequence_number(self._next(f"the rest of {what}" if spans else what))
            if not card.text.strip():
                continue
            # A word may be broken between cards, so that AR is followed by a card that is marked C and holds OS(.
            in_word = spans and spans[-1].text[-1:].upper() == "C" and card.text[:6].upper() == "     C"
            mark = re.match(" *.", card.text) if in_word else _CONTINUATION.match(card.text)
            if mark is None:
                return [*spans, card]
            spans.append(Span(card.line, mark.end() + 1, card.text[mark.end() :]))

    def finish(self) -> None:
        for card in reversed(self._cards):
            if text := self._without_sequence_number(card).text.lstrip():
                cause = "a card follows the last equation; to continue one, put a C in column 6 of the card before"
                raise card.error(cause, card.text.index(text))

    def _next(self, what: str) -> Span:
        if not self._cards:
            raise self._end.error(f"the deck ends before the card with {what}")
        return self._cards.pop()

    def _number_card(self, what: str, wanted: int) -> Span:
        card = self._next(what)
        text, edge = card.text, _LAST_COLUMN
        if wanted >= _REALS_PER_CARD and (" " not in text[edge - 1 : edge + 1] or "." in text[edge : edge + 3]):
            edge = _REALS_PER_CARD * REAL_WIDTH
        if self._numbered and _SEQUENCE_NUMBER.fullmatch(text, edge):
            return card._replace(text=text[:edge].rstrip())
        return card

    def _without_sequence_number(self, card: Span) -> Span:
        """A typed line may run past column 72, so only what cannot belong to the expression is cut off."""
        head, tail = card.text[:_LAST_COLUMN], card.text[_LAST_COLUMN:]
        if _SEQUENCE_NUMBER.fullmatch(tail):
            complete = (head[-1] in " )" or tail[0] == " ") and head.rstrip()[-1:] not in tuple("+-*/(")
            if self._numbered or complete or re.fullmatch("0000[0-9]{4}", tail):
                return card._replace(text=head.rstrip())
        elif tail and self._numbered:
            raise card.error("in a deck with sequence numbers an expression must end by column 72", _LAST_COLUMN)
        return card


def _has_clear_number(text: str) -> bool:
    apart = text[_LAST_COLUMN - 3 : _LAST_COLUMN] == "   " and text[:_LAST_COLUMN].rstrip()[-1:] not in tuple("+-*/(,")
    return apart and _SEQUENCE_NUMBER.fullmatch(text, _LAST_COLUMN) is not None


def _words(card: Span) -> list[Span]:
    if empty := re.search(r"(?:^|,)\s*,(?=\s*[^\s,])", card.text):
        raise card.error("a number is missing before this comma", empty.end() - 1)
    return [Span(card.line, word.start() + 1, word[0]) for word in re.finditer(r"[^\s,]+", card.text)]


def _in_columns(card: Span, widths: Sequence[int]) -> list[Span] | None:
    """The card as a Fortran FORMAT reads it, if every number ends where its field does. A blank field is zero."""
    if len(card.text) > sum(widths):
        return None
    found, start = [], 0
    for width in widths:
        field = card.text[start : start + width].ljust(width)
        number = field.lstrip(" ")
        if number and not _REAL.fullmatch(number):
            return None
        start += width
        found.append(Span(card.line, start + 1 - len(number or "0"), number or "0"))
    return found


def _check_numbers(words: Sequence[Span], names: Sequence[str]) -> None:
    for word, name in zip(words, names, strict=False):
        if not _REAL.fullmatch(word.text):
            raise word.error(f"expected {name}, but {quoted(word.text)} is not a number")
    if len(words) > len(names):
        extra = words[len(names)]
        raise extra.error(f"{quoted(extra.text)} is one entry too many; the card ends with {names[-1]}")


def real(word: Span) -> float:
    digits, *exponents = _REAL.fullmatch(word.text).groups("")  # type: ignore[union-attr]
    value = float(f"{digits}e{''.join(exponents).strip() or 0}")
    if math.isinf(value):
        raise word.error(f"{quoted(word.text)} is too large for a real number")
    return value


def integer(word: Span, name: str, least: int, most: int) -> int:
    value = real(word)
    if not (value.is_integer() and least <= value <= most):
        raise word.error(f"{name} must be a whole number from {least} to {most:,}; got {quoted(word.text)}")
    return int(value)
