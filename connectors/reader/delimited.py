"""Text to a grid: the separator and the quoting."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from connectors.errors import ReadError
from connectors.reader.cells import shape_of
from connectors.reader.date_shapes import clock_shape, date_shape
from connectors.reader.grid import BLOCK_ROWS, Grid
from connectors.reader.headers import Role, meaning
from connectors.reader.numerals import is_missing, is_number

_ONE_COLUMN = "\x00"  # Text never holds it.
_SEPARATORS = (",", ";", "\t", "|", _ONE_COLUMN, " ")
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_SAMPLE_CHARACTERS = 20_000
_SAMPLE_LINES = 40
_SAMPLE_CELLS = 50
_MAX_LINES_IN_A_ROW = 20


def split_text(text: str) -> Grid:
    _refuse_other_formats(text)
    declared = _DECLARATION.match(text)
    if declared:
        text = text[declared.end() :]
    sample = _sample_lines(text)
    lines: Iterable[str] = _lines(text)
    if _is_wrapped(sample):
        sample, lines = list(map(_unwrap, sample)), map(_unwrap, lines)
    separator = (
        declared[1]
        if declared and declared[1] != '"'
        else max(_SEPARATORS, key=lambda separator: _fit(sample, separator))
    )
    if separator == " ":
        lines = map(_evenly_spaced, lines)
    grid = Grid(separator=separator)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        while rows := list(islice(reader, BLOCK_ROWS)):
            if reader.line_num - done == len(rows):
                numbers = np.arange(done + 1, reader.line_num + 1)
            else:
                numbers = np.array(list(_first_lines(rows, done + 1, separator)))
            grid.add_rows(rows, numbers)
            done = reader.line_num
    except csv.Error:
        raise ReadError(
            f"a cell that reaches line {reader.line_num} is longer than the limit of "
            f"{csv.field_size_limit():,} characters: look for a quote that is never closed"
        ) from None
    return grid


def _lines(text: str) -> Iterator[str]:
    # StringIO would take four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")


def _refuse_other_formats(text: str) -> None:
    start = text[:1000].lstrip().lower()
    if start.startswith(("<!doctype", "<html", "<?xml", "<table")):
        raise ReadError("this is a web page or XML, not a table: download or save it as CSV")
    if re.match(r'\{\s*"|\[\s*[\[{]', start):
        raise ReadError("this is JSON, not a table: save it as CSV")


def _sample_lines(text: str) -> list[str]:
    """The first lines, and some from the middle in case the preamble is long."""
    middle = len(text) // 2
    lines = []
    for start in (0, middle):
        piece = text[start : start + _SAMPLE_CHARACTERS]
        found = re.split(r"[\r\n]+", piece)
        whole = found[bool(start) : -1 if len(piece) == _SAMPLE_CHARACTERS else None]
        lines += [line for line in whole or found[:1] if line.strip()][:_SAMPLE_LINES]
    return lines


def _split(line: str, separator: str) -> list[str]:
    line = _evenly_spaced(line) if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells[:_SAMPLE_CELLS]]


def _is_value(cell: str) -> bool:
    shape = shape_of(cell)
    return bool(is_number(shape) or date_shape(shape) or clock_shape(shape))


def _fit(sample: list[str], separator: str) -> tuple[float, bool, bool]:
    """How well a separator cuts lines into dates and numbers, and whether a header agrees."""
    shares, widths, header_widths = [], Counter[int](), set()
    dated = False
    for line in sample:
        cells = _split(line, separator)
        filled = [cell for cell in cells if not is_missing(cell)]
        values = [cell for cell in filled if _is_value(cell)]
        if values:
            # By characters, so that a name with spaces in it weighs little.
            shares.append(sum(map(len, values)) / sum(map(len, filled)))
            widths[len(cells)] += 1
            dated = dated or len(cells[0]) >= 8
        else:
            header_widths.add(len(cells))
    if not widths:
        return 0.0, False, False
    usual = widths.most_common(1)[0][0]
    # `0,53` is one number unless a header or a date says that it is two.
    plausible = usual in header_widths or (not header_widths and (usual == 1) != dated)
    share = sum(shares) / len(sample)
    return round(share * (1.0 if plausible else 0.8), 2), plausible, usual > 1


def _evenly_spaced(line: str) -> str:
    """Single spaces between cells, with quotes around a header of two words, like Adj Close."""
    words = line.split()
    if '"' not in line and words and not words[0][0].isdigit():
        for at in range(len(words) - 2, -1, -1):
            pair = " ".join(words[at : at + 2])
            if '"' not in pair and meaning(pair) in ((Role.ADJUSTED, ""), (Role.CLOSE, "")):
                words[at : at + 2] = [f'"{pair}"']
    return " ".join(words)


def _unwrap(line: str) -> str:
    inner = line.strip()
    return inner[1:-1].replace('""', '"') if re.fullmatch(r'"(?:[^"]|"")*+"', inner) else line


def _is_wrapped(sample: list[str]) -> bool:
    """Excel quotes whole lines when it has opened a file with the wrong separator."""
    wrapped = [inner for line in sample if (inner := _unwrap(line)) != line]
    return sum(not _is_value(inner) for inner in wrapped) > len(sample) / 2


def _first_lines(rows: list[list[str]], line: int, separator: str) -> Iterator[int]:
    """The line on which each row starts, when some cells hold line breaks."""
    for row in rows:
        yield line
        further = [part for cell in row for part in cell.split("\n")[1:]]
        swallowed = (_split(part, separator) for part in further)
        if len(further) > _MAX_LINES_IN_A_ROW or any(
            sum(map(_is_value, cells)) >= min(2, len(row)) for cells in swallowed
        ):
            raise ReadError(f"line {line} opens a quote and does not close it: mend that line")
        line += 1 + len(further)
