"""From the bytes of a file to rows of cells."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from dynowrap._io.table.cells import TableError, is_number
from dynowrap._io.table.timestamps import is_timestamp

MAX_FILE_BYTES = 50_000_000
MAX_LINES = 2_000_000
MAX_COLUMNS = 20_000
_SAMPLED_ROWS = 500
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp850",
    "mac-roman",
]
_NOT_TEXT = {b"PK\x03\x04": "a workbook or a zip archive", b"\xd0\xcf\x11\xe0": "a workbook", b"\x1f\x8b": "compressed"}
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060])
_FULL_WIDTH = {ord(sign) + 0xFEE0: sign for sign in "0123456789.+-"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    return is_number(cell) or is_timestamp(cell)


def read_text(path: str | os.PathLike[str], encoding: str | None, names: Sequence[str]) -> str:
    """Digits are alike in every code page, so the choice of one touches only names: it is the first to show `names`."""
    with open(os.fspath(path), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = b"" if size > MAX_FILE_BYTES else file.read(size + 1 if size else MAX_FILE_BYTES + 1)
    if max(size, len(data)) > MAX_FILE_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB. Pass arrays instead.")
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"the file is {kind}, not text. Save it as CSV.")
    text = _decode(data, encoding or _marked_encoding(data), names).translate(_INVISIBLE | _FULL_WIDTH)
    text = re.sub(r"\r*\n|\r", "\n", text).rstrip("\x1a") if "\r" in text else text.rstrip("\x1a")
    if "\0" in text:
        raise TableError(text.count("\n", 0, text.index("\0")) + 1, "a NUL byte; the file is damaged or is not text.")
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"the file has more than the limit of {MAX_LINES} lines.")
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str | None, names: Sequence[str]) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise TableError(line, f"the text is not valid {encoding}. Pass the right encoding=.") from None
    foreign = [name.strip().casefold() for name in names if not name.isascii()]
    for page in _CODE_PAGES:
        head = data[:100_000].decode(page, "replace").casefold()
        if all(name in head for name in foreign):
            return data.decode(page, "replace")
    return data.decode(_CODE_PAGES[0], "replace")


def split_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(text)
    return list(_rows(text, delimiter)), delimiter


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = (line.replace("\t", " ").strip() + "\n" if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise TableError(line, f"more than the limit of {MAX_COLUMNS} columns.")
            if reader.line_num > line and any(_holds_rows(cell, delimiter) for cell in cells):
                raise TableError(line, "a quotation mark is not closed before the rows that follow.")
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(line, f"{error}; look for a quotation mark that is not closed.") from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    return any(sum(is_value(part.strip()) for part in line.split(delimiter)) > 1 for line in cell.split("\n")[1:])


def _find_delimiter(text: str) -> str:
    """The delimiter that sets the most values free. A comma loses ties, since it may be a decimal mark."""
    lines = [line[:2000] for line in islice(filter(str.strip, io.StringIO(text)), _SAMPLED_ROWS)]

    def values(delimiter: str | None) -> int:
        rows = (line.split(delimiter) for line in lines)
        return sum(is_value(cell.strip().strip('"')) for cells in rows if len(cells) > 1 for cell in cells)

    def unquoted(delimiter: str) -> int:
        return sum(delimiter in re.sub(r'"[^"]*"', "", line) for line in lines)

    present = [delimiter for delimiter in "\t;|," if 2 * unquoted(delimiter) >= len(lines)]
    if len(present) == 1:
        return present[0]
    best = max(present or "\t;|,", key=values)
    return best if present or 2 * values(best) >= values(None) else " "
