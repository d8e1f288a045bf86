"""Which rows of a file are its table: the longest run of like numeric rows, with the faulty rows that belong to it."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing, places
from karc_datamodules.files.tables.cells import Kind, kind_of, parse_numbers, spread, usual_kind
from karc_datamodules.files.tables.grid import Grid

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count|std|合计)\b\W*", re.I)
_NUMERIC = re.compile(r"\W*\d")  # far quicker than `kind_of`, which cannot be asked about every row
_FEW_ROWS = 5


def find_extent(grid: Grid, header: int | None, options: ReadOptions, notes: list[str]) -> tuple[list[Kind], range]:
    """The kind of each column and the indices of the data rows, which lie under `header` if the user named one."""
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
