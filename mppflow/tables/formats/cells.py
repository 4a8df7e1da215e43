"""The cells of a delimited text file, however a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from mppflow.errors import TableError
from mppflow.storage import Location
from mppflow.tables.layer import column_name
from mppflow.text import read_text

DELIMITERS = ",;\t|"
LINES_ABOVE_HEADER = 20
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_NUMBER_LIKE = re.compile(r"[^\w]*\d[\W\deE]*")
_MAYBE_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"


def read_cells(
    location: Location, is_header: Callable[[list[str]], bool], numeric: Collection[str]
) -> pd.DataFrame | None:
    """Text under tidied names, indexed by line; the `numeric` columns as floats.

    None if no line passes for the header. A blank file has no columns.
    """
    lines = read_text(location, TableError).split("\n")
    filled = [number for number, line in enumerate(lines) if line.strip(DELIMITERS + ' "')]
    if not filled:
        return pd.DataFrame()
    for start in filled[:LINES_ABOVE_HEADER]:
        for delimiter in DELIMITERS:
            names = [column_name(name) for name in lines[start].split(delimiter)]
            if is_header(names):
                cells = _rows(lines, start, delimiter, location)
                # A column of words is the user's own, whatever its name: a car park has rows too.
                wanted = [name for name in cells if name in numeric and _has_numbers(cells[name])]
                return cells.assign(**_numbers(cells[wanted], delimiter, location))
    return None


def _rows(lines: list[str], start: int, delimiter: str, location: Location) -> pd.DataFrame:
    text = io.StringIO("\n".join(lines[start:]))
    csv.field_size_limit(2**31 - 1)  # an outline can be long
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    names = [column_name(name) for name in next(reader)]
    rows = {}
    for row in reader:
        row, line = [cell.strip() for cell in row], start + reader.line_num
        if not any(row) or (row[0].startswith("#") and not any(row[1:])):
            continue
        if any(row[len(names) :]):
            raise TableError(
                f"{location}, line {line}, has {len(row)} cells under {len(names)} headings: "
                f"quote the cells that hold '{delimiter}'"
            )
        rows[line] = (row + [""] * len(names))[: len(names)]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise TableError(f"{location} has two columns named '{twice[0]}': remove one")
    cells = pd.DataFrame(list(rows.values()), list(rows), names, dtype=object)
    return cells.loc[:, cells.columns != ""]


def _has_numbers(column: pd.Series) -> bool:
    filled = [cell for cell in column if cell.lower() not in MISSING]
    return not filled or any(map(_NUMBER_LIKE.fullmatch, filled))


def _numbers(cells: pd.DataFrame, delimiter: str, location: Location) -> dict[str, np.ndarray]:
    """One decimal mark holds for the whole file, so that 1,234 is never guessed at."""
    if cells.empty:
        return {name: np.empty(0) for name in cells}
    raw = cells.stack()
    text = raw.astype("string").str.replace("[\\s\u00a0\u202f'’]", "", regex=True)
    text = text.str.replace("−", "-").mask(raw.str.lower().isin(MISSING), "nan")
    commas, points = text.str.contains(r",[^.]*$"), text.str.contains(r"\.[^,]*$")

    def refuse(wrong: pd.Series, remedy: str) -> None:
        if wrong.any():
            line, name = wrong.idxmax()
            value = re.sub(r"\s+", " ", raw[line, name])[:40]
            raise TableError(f"{location}, line {line}, has '{value}' under {name}: {remedy}")

    if commas.any():
        doubtful = delimiter != ";" and text[commas].str.fullmatch(_MAYBE_THOUSANDS).all()
        if doubtful or points.any():
            refuse(commas, "write numbers with one decimal mark and no thousands mark")
        text = text.str.replace(".", "", regex=False).str.replace(",", ".")
    else:
        text = text.str.replace(r",(\d\d\d)", r"\1", regex=True)
    refuse(~text.str.fullmatch(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf|nan)"), "give a number")
    values = text.to_numpy(object).astype(float).reshape(cells.shape)
    return dict(zip(cells.columns, values.T, strict=True))
