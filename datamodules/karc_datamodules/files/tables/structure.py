"""Which rows of a table are its header and its data, and which are titles, units, totals and remarks."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import places
from karc_datamodules.files.tables.cells import Kind, kind_of, parse_numbers
from karc_datamodules.files.tables.grid import Grid

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count|std|合计)\b\W*", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|-|[kmcnµuMh]?(s|m|g|V|A|W|Pa|Hz|N|J|Wh|l|L|bar)|K|deg ?[CF]?|sec|ppm|rpm|")
_SAMPLE_ROWS = 60


@dataclass(eq=False)
class Column:
    """One column of the data rows. `name` is empty if the header gives none; `label` never is."""

    name: str
    label: str
    kind: Kind
    cells: tuple[str, ...]


@dataclass
class Table:
    columns: list[Column]
    rows: np.ndarray
    unit: str
    delimiter: str


def find_table(grid: Grid, options: ReadOptions, notes: list[str]) -> Table:
    """The columns of `grid`, without the rows that are not data. Every row that is skipped goes into `notes`."""
    kinds = _column_kinds(grid.rows, options)
    if "number" not in kinds:
        raise ValueError(
            "There are no rows of numbers in it. If it has some, say what separates them with --delimiter."
        )
    header, start = _find_top(grid, kinds, options)
    if header is None and options.header_line is None and grid.rows[start] == ["0"] and "." in grid.rows[-1][0]:
        notes.append(f"The first 0 was read as a value. If it is a name, pass --header-line {grid.numbers[start]}.")
    stop = _find_bottom(grid.rows, kinds, start)
    names = _names(grid, header, start, len(kinds))
    repeated = grid.rows[header] if header is not None and "text" in map(kind_of, grid.rows[header]) else None
    body = [index for index in range(start, stop) if grid.rows[index] != repeated]
    if not body:
        raise ValueError(f"There are no data rows after {grid.unit} {options.header_line}. Check --header-line.")
    if skipped := sorted(set(range(len(grid.rows))) - {header, *body}):
        example = " ".join(filter(None, grid.rows[skipped[0]]))[:40]
        notes.append(f"Skipped {places(grid.unit, [grid.numbers[i] for i in skipped])} ({example!r}): not data.")
    numbers = np.array([grid.numbers[index] for index in body])
    if len(empty := np.setdiff1d(np.arange(numbers[0], numbers[-1]), grid.numbers)):
        notes.append(f"Skipped {places(grid.unit, empty)} within the data: empty, or a comment.")
    width = max(len(kinds), len(names))
    rows = [_fitted(grid, index, width) for index in body]
    columns = [
        _column(name, position, cells, options)
        for position, (name, cells) in enumerate(zip(_unique(names, width), zip(*rows, strict=True), strict=True))
    ]
    return Table([column for column in columns if column.name or any(column.cells)], numbers, grid.unit, grid.delimiter)


def _usual_kind(cells: list[str], options: ReadOptions) -> Kind:
    counts = Counter(kind_of(cell) for cell in cells if cell not in options.missing_words)
    del counts["blank"]
    kind: Kind = "date" if counts["date"] > counts["number"] else "number"
    # A column with a fair share of numbers is a numeric one with faults, which must be reported and not left out.
    return "blank" if not counts.total() else kind if counts[kind] >= 0.3 * counts.total() else "text"


def _spread(count: int) -> range:
    return range(count - 1, -1, -max(1, count // _SAMPLE_ROWS))


def _column_kinds(rows: list[list[str]], options: ReadOptions) -> list[Kind]:
    sample = [rows[index] for index in _spread(len(rows)) if "number" in map(kind_of, rows[index])]
    sample = sample or [row for row in rows if "number" in map(kind_of, row)][:_SAMPLE_ROWS]
    if not sample:
        return []
    width = Counter(map(len, sample)).most_common(1)[0][0]
    return [_usual_kind([row[at] for row in sample if len(row) > at], options) for at in range(width)]


def _column(name: str, position: int, cells: tuple[str, ...], options: ReadOptions) -> Column:
    filled = [cell for cell in cells if cell] if "" in cells else cells
    kind = _usual_kind([filled[index] for index in _spread(len(filled))], options)
    if kind == "blank":
        kind = _usual_kind(list(set(filled)), options)
    return Column(name, name or f"column {position + 1}", kind, cells)


def _compare(row: list[str], kinds: list[Kind]) -> Counter[str]:
    """How many of the row's cells in columns of numbers or dates are a "match", "blank" or "other"."""
    padded = row + [""] * (len(kinds) - len(row))
    pairs = [(kind_of(cell), kind) for cell, kind in zip(padded, kinds, strict=False) if kind in ("number", "date")]
    return Counter("match" if found == kind else "blank" if found == "blank" else "other" for found, kind in pairs)


def _find_top(grid: Grid, kinds: list[Kind], options: ReadOptions) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first data row."""
    rows, header, first = grid.rows, None, 0
    if options.header_line:
        if options.header_line not in grid.numbers:
            raise ValueError(f"--header-line {options.header_line} is an empty {grid.unit}, or past the end.")
        header = grid.numbers.index(options.header_line)
        first = header + 1
    start = next((at for at in range(first, len(rows)) if _is_clean_data(rows[at], kinds)), len(rows))
    while start > first and _is_faulty_data(rows[start - 1], kinds, options):
        start -= 1
    if options.header_line is not None:
        return header, start
    if start == len(rows):
        raise ValueError(f"No {grid.unit} has a number in every column. Check --delimiter and --header-line.")
    header = _choose_header(rows[:start], kinds)
    if header is None and _is_default_header(rows[start : start + 4]):
        return start, start + 1
    return header, start


def _is_clean_data(row: list[str], kinds: list[Kind]) -> bool:
    counts = _compare(row, kinds)
    return not counts["other"] and counts["match"] > counts["blank"]


def _is_faulty_data(row: list[str], kinds: list[Kind], options: ReadOptions) -> bool:
    """Whether a row just above clean data is data with a fault, which must be reported and not taken for a header."""
    counts = _compare(row, kinds)
    cells = [cell for cell, kind in zip(row, kinds, strict=False) if kind in ("number", "date")]
    words = [cell for cell in cells if kind_of(cell) == "text" and cell not in options.missing_words]
    if any(kind == "date" == kind_of(cell) for cell, kind in zip(row, kinds, strict=False)):
        return len(row) == len(kinds) or not words
    if not counts["match"]:
        return not words and not counts["other"] and any(cell.strip("-–—") for cell in cells)
    return all(re.search(r"\d", word) for word in words) and counts["match"] >= len(words)


def _choose_header(above: list[list[str]], kinds: list[Kind]) -> int | None:
    wanted = [at for at, kind in enumerate(kinds) if kind in ("number", "date")]
    filled = {
        index: sum(at < len(row) and row[at].strip("-=_ ") != "" for at in wanted)
        for index, row in list(enumerate(above))[-4:]
        if not any(row[len(kinds) :]) or all(kind_of(cell) == "text" for cell in row if cell)
    }
    most = max(filled.values(), default=0)
    if 2 * most < len(wanted) or (most == 1 < len(wanted) and above[-1][0] and len(above[-1]) == 1):
        return None
    candidates = [index for index, count in filled.items() if count == most]
    # Units, and a label over several columns, repeat themselves more than names do.
    variety = max(len(set(above[index])) for index in candidates)
    candidates = [index for index in candidates if len(set(above[index])) == variety]
    while len(candidates) > 1 and all(map(_UNIT.fullmatch, above[candidates[-1]][1:] or above[candidates[-1]])):
        candidates.pop()
    return candidates[-1]


def _is_default_header(rows: list[list[str]]) -> bool:
    """Whether the first row is the 0, 1, 2 that pandas writes over columns without names."""
    names = rows[0][1:] if not rows[0][0] else rows[0]
    if len(rows[0]) < 2 or len(rows) < 4 or names != [str(number) for number in range(len(names))]:
        return False
    steps = np.diff(parse_numbers([row[0] for row in rows], ".", ())[0])
    return not rows[0][0] or not np.allclose(steps, steps[0], rtol=0.01)


def _find_bottom(rows: list[list[str]], kinds: list[Kind], start: int) -> int:
    stop = len(rows)
    while stop > start + 1 and _is_footer(rows[stop - 1], kinds):
        stop -= 1
    return stop - 1 if stop - start > 3 and _is_column_sums(rows[start:stop], kinds) else stop


def _is_footer(row: list[str], kinds: list[Kind]) -> bool:
    counts = _compare(row, kinds)
    label = next(filter(None, row), "")
    if _TOTAL.fullmatch(label) and (counts["other"] or counts["blank"] or len(row) > len(kinds) or kinds[0] == "blank"):
        return True
    return not counts["match"] and "text" in map(kind_of, row)


def _is_column_sums(rows: list[list[str]], kinds: list[Kind]) -> bool:
    """Whether the last row is a row of totals without a label."""
    checked = 0
    for at, (cell, kind) in enumerate(zip(rows[-1], kinds, strict=False)):
        if kind == "date" and cell:
            return False
        if kind == "number" and cell:
            values = parse_numbers([row[at] if len(row) > at else "" for row in rows], ".", ())[0]
            if not np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-9, atol=0):
                return False
            checked += int(np.count_nonzero(values) > 3)
    return checked > 0


def _names(grid: Grid, header: int | None, start: int, width: int) -> list[str]:
    if header is None:
        return []
    # The apostrophe is the guard that keeps a name like =A1 from being a formula.
    names = [re.sub(r"^'(?=[-=+@])", "", " ".join(cell.split())) for cell in grid.rows[header]]
    while names and not names[-1]:
        names.pop()
    rows = grid.rows[start : start + _SAMPLE_ROWS]
    used = max((at + 1 for row in rows for at, cell in enumerate(row[:width]) if cell), default=0)
    if len(grid.rows[header]) < used:
        firsts = [row[0] for row in rows]
        counts_rows = all(map(str.isdigit, firsts)) and set(np.diff(list(map(int, firsts)))) == {1}
        if len(names) == used - 1 and (counts_rows or (grid.delimiter != "," and kind_of(firsts[0]) != "number")):
            return ["", *names]  # R and pandas print no name over the row labels
    elif grid.delimiter != " " or len(names) == used:
        return names
    raise ValueError(
        f"The header at {grid.unit} {grid.numbers[header]} has {len(names)} names, but the rows have {used} cells. "
        "Quote names with spaces and numbers with commas, or pass --header-line N (0 for no header)."
    )


def _unique(names: list[str], width: int) -> list[str]:
    unique: dict[str, None] = {}
    result = []
    for name in names + [""] * (width - len(names)):
        candidate, copy = name, 0
        while name and candidate in unique:
            copy += 1
            candidate = f"{name}.{copy}"
        unique[candidate] = None
        result.append(candidate)
    return result


def _fitted(grid: Grid, index: int, width: int) -> list[str]:
    row = grid.rows[index]
    if len(row) == width:
        return row
    if any(row[width:]) or grid.delimiter == " ":
        raise ValueError(
            f"{grid.unit.capitalize()} {grid.numbers[index]} has {len(row)} cells, but the table has {width} columns. "
            "Correct it: quote a number that has commas, and write NaN for a missing one. Or check --delimiter."
        )
    return row[:width] + [""] * (width - len(row))
