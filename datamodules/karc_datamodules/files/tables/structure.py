"""Where a file's table lies among its titles, units, totals and remarks, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise, zip_longest

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing, places
from karc_datamodules.files.tables.cells import Kind, kind_of, parse_numbers, spread, usual_kind
from karc_datamodules.files.tables.columns import Table, named_columns

_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]*\d) ?"
    r"(?!(?i:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec|[ap]m|[ed]\W?\d))"  # dates and exponents are no units
    r"((?:[^\W\d_]|°)[^\s\d]{0,4}[23]?)"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^].*|-|[kmcnµuMh]?(s|m|g|V|A|W|Pa|Hz|N|J|Wh|l|L|bar)|K|TS|RN|yr|mo|dy|hr|mn|"
    r"(?i:deg(rees?)? ?[CFKT]?|sec|ppm|rpm|volts?|meters?|unitless)|"
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count|std|合计)\b\W*", re.I)
_NUMERIC = re.compile(r"\W*\d")  # far quicker than `kind_of`, which cannot be asked about every row
_FEW_ROWS = 5


@dataclass
class Grid:
    """A file's cells as text, before anything is known about them."""

    rows: list[list[str]]  # the trimmed cells of each row that is not empty
    numbers: list[int]  # the line or row of each in the file, from 1
    unit: str  # "line" or "row"
    delimiter: str = ""  # what separated the cells; " " for any white space, and "" if nothing did

    def transposed(self) -> "Grid":
        rows = [list(cells) for cells in zip_longest(*self.rows, fillvalue="")]
        numbers = [number for number, row in enumerate(rows, 1) if any(row)]
        return Grid([rows[number - 1] for number in numbers], numbers, "column", self.delimiter)

    def strip_units(self, notes: list[str]) -> None:
        """Make "12.5 kg" a number, in each column whose last cells all have the same unit."""
        sample = self.rows[max(1, len(self.rows) - 20) :]
        for at in range(min(map(len, sample), default=0)):
            matches = [_WITH_UNIT.fullmatch(row[at]) for row in sample if row[at]]
            units = {match[2] if match else None for match in matches}
            if len(matches) > 1 and len(units) == 1 and (unit := units.pop()):
                cells = (row[at] for row in self.rows if len(row) > at and re.match(r"[-+]?\d", row[at]))
                if unit in "kKMB" and not all(cell.endswith(unit) for cell in cells):
                    continue  # thousands, millions or billions
                notes.append(f"Dropped the unit {unit!r} from the numbers in column {at + 1}.")
                for row in self.rows:
                    if len(row) > at and (match := _WITH_UNIT.fullmatch(row[at])) and match[2] == unit:
                        row[at] = match[1]


def find_table(grid: Grid, options: ReadOptions, notes: list[str]) -> Table:
    """The columns of `grid`, without the rows that are not data. Every row that is skipped goes into `notes`."""
    if options.header_line and options.header_line not in grid.numbers:
        raise ValueError(f"--header-line {options.header_line} is an empty {grid.unit}, or past the end.")
    header = grid.numbers.index(options.header_line) if options.header_line else None
    kinds, extent = _find_extent(grid, header, options, notes)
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


def _find_extent(grid: Grid, header: int | None, options: ReadOptions, notes: list[str]) -> tuple[list[Kind], range]:
    """The columns' kinds and the data rows: the longest run of like rows, with its faulty ones, under any `header`."""
    section, run = _choose_section(grid, header, notes)
    rows, fit = grid.rows, _Fit(grid, run, options)
    # Whatever lies between like rows is data too: a fault there must be reported, and not cut the table short.
    start = next((at for at in section if fit.is_like(rows[at], mostly_filled=True)), run.start)
    stop = next((at + 1 for at in reversed(section) if at >= start and fit.is_like(rows[at])), max(start + 1, run.stop))
    while start > section.start and fit.leads(rows[start - 1], rows[start - 2] if start > 1 else []):
        start -= 1
    while stop < section.stop and fit.trails(rows[stop]):
        stop += 1
    while stop > start + 1 and fit.is_footer(rows[stop - 1]):
        stop -= 1
    return fit.kinds, range(start, stop - (stop - start > 3 and _is_column_sums(rows[start:stop], fit.kinds)))


def _choose_section(grid: Grid, header: int | None, notes: list[str]) -> tuple[range, range]:
    """The rows from one heading to the next that hold the table, and the longest run among them."""
    numeric = [any(map(_NUMERIC.match, row)) for row in grid.rows]
    edges = [0, *(at + 1 for at in _headings(grid, numeric)), len(numeric)]
    if header is not None:
        first = next((at for at in range(header + 1, len(numeric)) if numeric[at]), None)
        if first is None:
            raise ValueError(f"There are no data rows after {grid.unit} {grid.numbers[header]}. Check --header-line.")
        edges = [header + 1, next(edge for edge in edges if edge > first)]
    found = {section: _longest_run(grid.rows, numeric, section) for section in (range(*e) for e in pairwise(edges))}
    best = max(found, key=lambda section: found[section][0])
    size, run = found[best]
    if not size:
        raise ValueError(
            "There are no rows of numbers in it. If it has some, say what separates them with --delimiter."
        )

    def offer(section: range) -> str:
        lines = places(grid.unit, [grid.numbers[at] for at in found[section][1]])
        return f"--header-line {grid.numbers[section.start - 1]} reads only the one at {lines}"

    headed = [section for section in found if section.start and found[section][0]]
    others = [section for section in headed if section != best and len(found[section][1]) >= min(_FEW_ROWS, len(run))]
    # A later table under the same names may hold the newest data.
    sequels = [s for s in headed if s.start > best.start > 0 and grid.rows[s.start - 1] == grid.rows[best.start - 1]]
    if sequels or any(2 * found[section][0] > size for section in others):
        choices = listing([offer(section) for section in headed if section in (best, *others, *sequels)])
        raise ValueError(f"It holds several tables: {choices}. To read them as one, delete what lies between.")
    if others:
        notes.append(f"Read the longest of several tables; {listing([offer(section) for section in others], 3)}.")
    return best, run


def _headings(grid: Grid, numeric: list[bool]) -> list[int]:
    """The rows of names that begin a table, without those that are only repeated within one."""
    rows, found, seen = grid.rows, [], set()
    for at in (at for at in range(len(rows) - 1) if not numeric[at]):
        row, names = rows[at], set(rows[at]) - {""}
        fits = numeric[at + 1] and len(rows[at + 1]) == len(row) and len(names) >= max(2, len(row) - 1)
        if fits and set(map(kind_of, names)) == {"text"}:
            pairs = zip(rows[at - 1], rows[at + 1], strict=False)
            is_within = all(kind_of(up) != "text" or kind_of(down) in ("text", "blank") for up, down in pairs)
            if not (at and is_within and (tuple(row) in seen or grid.numbers[at] == grid.numbers[at - 1] + 1)):
                found.append(at)
        seen.add(tuple(row))
    return found


def _longest_run(rows: list[list[str]], numeric: list[bool], section: range) -> tuple[float, range]:
    """The weight of the longest run of numeric rows of one width, and the run."""
    groups = groupby(section, key=lambda at: numeric[at] and len(rows[at]))
    runs = [range(ats[0], ats[-1] + 1) for width, group in groups if width and (ats := list(group))]
    best = (0.0, range(0))
    for run in sorted(runs, key=len, reverse=True):
        if len(run) > best[0] and any("number" in map(kind_of, rows[at]) for at in run):
            is_named = run.start > 0 and len(rows[run.start - 1]) >= len(rows[run.start]) and not numeric[run.start - 1]
            size = _weight(rows[run.start : run.stop], is_named)
            best = (size, run) if size > best[0] else best
    return best


def _weight(run: list[list[str]], is_named: bool) -> float:
    """The length of a run, or less if its rows have words, since they are then as often settings or timings."""
    kinds = [kind_of(cell) for cell in run[len(run) // 2] if cell]
    if "text" not in kinds:
        return len(run)
    if is_named:
        return len(run) / 2
    is_settings = kinds == ["text", "number"] and len({row[0] for row in run}) == len(run)
    return min(len(run), _FEW_ROWS - 1) / 4 + 0.1 if is_settings else len(run) / 4


class _Fit:
    """Compares a row with those of the run."""

    def __init__(self, grid: Grid, run: range, options: ReadOptions) -> None:
        self._missing, self._spaced = options.missing_words, grid.delimiter == " "
        rows = [grid.rows[at] for at in spread(run) if "number" in map(kind_of, grid.rows[at])]
        rows = rows or [grid.rows[at] for at in run if "number" in map(kind_of, grid.rows[at])]
        columns = [(usual_kind(cells, self._missing), sum(map(bool, cells))) for cells in zip(*rows, strict=True)]
        fullest = max((filled for kind, filled in columns if kind == "number"), default=0)
        if not fullest:
            raise ValueError("No column holds mostly numbers. Check --delimiter, and name codes with --missing.")
        # A nearly empty column, such as settings written beside the data, says nothing about a row.
        self.kinds: list[Kind] = [kind if 4 * filled > fullest else "blank" for kind, filled in columns]

    def is_like(self, row: list[str], mostly_filled: bool = False) -> bool:
        counts, width = Counter(self._compare(row)), len(self.kinds)
        fits = len(row) == width if self._spaced else not any(row[width:])
        is_labelled = bool(row[0]) and self.kinds[0] == "blank" and kind_of(row[0]) == "text"
        return fits and not is_labelled and not counts["other"] and counts["match"] > mostly_filled * counts["blank"]

    def leads(self, row: list[str], above: list[str]) -> bool:
        """Whether a row just above the data is data with a fault, and not a header."""
        results = self._compare(row)
        matches = results.count("match")
        cells = [cell for cell, kind in zip(row, self.kinds, strict=False) if kind in ("number", "date")]
        words = [cell for cell in cells if kind_of(cell) == "text" and cell not in self._missing]
        if any(kind == "date" == kind_of(cell) for cell, kind in zip(row, self.kinds, strict=False)):
            return len(row) == len(self.kinds) or not words
        if self._spaced and 2 * len(row) < len(self.kinds):
            return False
        if not matches:
            return not words and "other" not in results and any(cell.strip("-–—") for cell in cells)
        if results[0] == "match" and matches > len(words) and len(above) == len(row) and all(above):
            return True  # the names are further up
        return all(re.search(r"\d", word) for word in words) and matches >= len(words)

    def trails(self, row: list[str]) -> bool:
        """Whether a row just below the data is data with a fault, and not a remark."""
        results = self._compare(row)
        if self._spaced and len(row) == 1 and len(self.kinds) > 2:
            return False
        return results[0] == "match" or results.count("match") >= results.count("other")

    def is_footer(self, row: list[str]) -> bool:
        results = set(self._compare(row))
        stands_out = results != {"match"} or len(row) > len(self.kinds) or self.kinds[0] == "blank"
        if stands_out and any(map(_TOTAL.fullmatch, row if "blank" in results else [*filter(None, row)][:1])):
            return True
        return "match" not in results and any(kind_of(cell) == "text" for cell in row if cell not in self._missing)

    def _compare(self, row: list[str]) -> list[str]:
        """For each column of numbers or dates, whether the row's cell is a "match", "blank" or "other"."""
        padded = ["" if cell in self._missing and kind_of(cell) == "text" else cell for cell in row]
        padded += [""] * (len(self.kinds) - len(row))
        pairs = [(kind_of(c), kind) for c, kind in zip(padded, self.kinds, strict=False) if kind in ("number", "date")]
        return ["match" if found == kind else "blank" if found == "blank" else "other" for found, kind in pairs]


def _is_column_sums(rows: Sequence[list[str]], kinds: list[Kind]) -> bool:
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
