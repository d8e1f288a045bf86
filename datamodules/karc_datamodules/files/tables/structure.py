"""A table's columns and their names, without its titles, units, totals and remarks."""

import re

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import places
from karc_datamodules.files.tables.cells import Kind, kind_of, parse_numbers
from karc_datamodules.files.tables.columns import Table, named_columns
from karc_datamodules.files.tables.extent import find_extent
from karc_datamodules.files.tables.grid import Grid

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^].*|-|[kmcnµuMh]?(s|m|g|V|A|W|Pa|Hz|N|J|Wh|l|L|bar)|K|TS|RN|yr|mo|dy|hr|mn|"
    r"(?i:deg(rees?)? ?[CFKT]?|sec|ppm|rpm|volts?|meters?|unitless)|"
)


def find_table(grid: Grid, options: ReadOptions, notes: list[str]) -> Table:
    """The columns of `grid`, without the rows that are not data. Every row that is skipped goes into `notes`."""
    if options.header_line and options.header_line not in grid.numbers:
        raise ValueError(f"--header-line {options.header_line} is an empty {grid.unit}, or past the end.")
    header = grid.numbers.index(options.header_line) if options.header_line else None
    kinds, extent = find_extent(grid, header, options, notes)
    start, stop = extent.start, extent.stop
    if options.header_line is None:
        header = _choose_header(grid.rows[:start], kinds, grid.delimiter)
        if header is None and _is_default_header(grid.rows[start : min(stop, start + 4)]):
            header, start = start, start + 1
    if header is None and options.header_line is None and grid.rows[start] == ["0"] and "." in grid.rows[-1][0]:
        notes.append(f"The first 0 was read as a value. If it is a name, pass --header-line {grid.numbers[start]}.")
    names = _names(grid, header, grid.rows[start : min(stop, start + 60)], len(kinds))
    repeated = grid.rows[header] if header is not None and "text" in map(kind_of, grid.rows[header]) else None
    body = [index for index in range(start, stop) if index == start or grid.rows[index] != repeated]
    if skipped := sorted(set(range(len(grid.rows))) - {header, *body}):
        example = " ".join(filter(None, grid.rows[skipped[0]]))[:40]
        notes.append(f"Skipped {places(grid.unit, [grid.numbers[i] for i in skipped])} ({example!r}): not data.")
    numbers = np.array([grid.numbers[index] for index in body])
    if len(empty := np.setdiff1d(np.arange(numbers[0], numbers[-1]), grid.numbers)):
        notes.append(f"Skipped {places(grid.unit, empty)} within the data: empty, or a comment.")
    width = max(len(kinds), len(names))
    if options.year_by_month and width == 13:  # the newest year may stop at its newest month
        grid.rows[body[-1]] += [""] * (width - len(grid.rows[body[-1]]))
    columns = named_columns(names, list(zip(*(_fitted(grid, index, width) for index in body), strict=True)), options)
    return Table(columns, numbers, grid.unit, grid.delimiter, grid.rows[stop] if stop < len(grid.rows) else [])


def _choose_header(above: list[list[str]], kinds: list[Kind], delimiter: str) -> int | None:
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
    # A title that runs past the table's last column is no header, though a name over an empty column may.
    used = max(at for at, kind in enumerate(kinds) if kind != "blank") + 1
    titles = [
        index
        for index in candidates
        if "number" in map(kind_of, above[index][used:]) or (delimiter == " " and len(above[index]) > len(kinds))
    ]
    candidates = [index for index in candidates if index not in titles] or candidates
    # Units, and a label over several columns, repeat themselves more than names do.
    variety = max(len(set(above[index])) for index in candidates)
    candidates = [index for index in candidates if len(set(above[index])) == variety]
    while len(candidates) > 1 and _is_units(above[candidates[-1]], above[candidates[-2]]):
        candidates.pop()
    return candidates[-1]


def _is_units(row: list[str], above: list[str]) -> bool:
    if "number" in map(kind_of, above) and "number" not in map(kind_of, row) and len(above) == 2:
        return False  # a setting, above names such as t and V
    units, before = ([bool(_UNIT.fullmatch(cell)) for cell in cells if cell] for cells in (row, above))
    return all(map(_UNIT.fullmatch, row[1:] or row)) or 2 * sum(units) > max(len(units), 4 * sum(before))


def _is_default_header(rows: list[list[str]]) -> bool:
    """Whether the first row is the 0, 1, 2 that pandas writes over columns without names."""
    names = rows[0][1:] if not rows[0][0] else rows[0]
    if len(rows[0]) < 2 or len(rows) < 4 or names != [str(number) for number in range(len(names))]:
        return False
    steps = np.diff(parse_numbers([row[0] for row in rows], ".", ())[0])
    return not rows[0][0] or not np.allclose(steps, steps[0], rtol=0.01)


def _names(grid: Grid, header: int | None, rows: list[list[str]], width: int) -> list[str]:
    if header is None:
        return []
    # The apostrophe is the guard that keeps a name like =A1 from being a formula.
    names = [re.sub(r"^'(?=[-=+@])", "", " ".join(cell.split())) for cell in grid.rows[header]]
    while names and not names[-1]:
        names.pop()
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
