"""The flags that describe a data file, shared by every command that reads one."""

import argparse
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from karc_datamodules.files.options import DUPLICATE_POLICIES, GAP_POLICIES, NONE, OUTLIER_POLICIES, ReadOptions

if TYPE_CHECKING:
    from karc_datamodules.files import Recording

_MOST_NOTES = 12


def add_reader_arguments(parser: argparse.ArgumentParser, gaps: str = "error") -> None:
    """Add the positional `file` and the reader's flags."""
    formats = "CSV, TSV, EPW, xlsx, Parquet, EDF, TDMS, .npy, .npz, .pt, MAT, HDF5, NetCDF or Zarr"
    parser.add_argument("file", type=Path, metavar="FILE", help=formats)
    add = parser.add_argument_group("reading FILE", "Needed only where the file does not tell.").add_argument
    add("--variable", action="append", metavar="NAME", help="a column or array to read; repeat for several")
    add("--input", action="append", dest="inputs", metavar="NAME", help="a driving column that is known ahead")
    add(
        "--angle", action="append", dest="angles", type=angle, metavar="NAME[:PERIOD]", help="a column that wraps (360)"
    )
    add("--time", metavar="NAME", help="the column or vector that holds the time, or 'none'")
    add("--time-axis", type=int, metavar="AXIS", help="the time axis, from 0; 1 for a table that runs across")
    add("--trajectory-axis", type=axis, metavar="AXIS", help="an array's axis over trajectories, or 'none'")
    add("--trajectory-column", metavar="NAME", help="the column that says which series a row belongs to")
    add("--gaps", choices=GAP_POLICIES, default=gaps, help=f"for holes and uneven sampling (default: {gaps})")
    add("--duplicates", choices=DUPLICATE_POLICIES, help="for rows with the same time (default: error)")
    add("--outliers", choices=OUTLIER_POLICIES, help="for lone values far from the others (default: keep)")
    add("--missing", action="append", metavar="VALUE", help="a value that means missing; 'none' if -999 is real")
    add("--year-by-month", action="store_true", help="read a row for each year as twelve months of one series")
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--header-line", type=int, metavar="N", help="the line of the column names, from 1; 0 for none")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add("--delimiter", metavar="CHAR", help="what separates the cells: a character, 'tab' or 'space'")
    add("--decimal", metavar="CHAR", help="the decimal mark, '.' or ','")
    add("--date-format", metavar="FORMAT", help="day-first, month-first, or a format such as %%d/%%m/%%Y")


def read_from_arguments(args: argparse.Namespace) -> "Recording":
    """Read `args.file`, and print what was read and chosen."""
    from karc_datamodules.files import read_file

    given = {name: getattr(args, name, None) for name in ReadOptions.__dataclass_fields__}
    given["angles"] = dict(args.angles or ())
    recording = read_file(args.file, **{name: value for name, value in given.items() if value is not None})
    say(f"Read {args.file.name}: {recording.describe()}.")
    for note in recording.notes[:_MOST_NOTES]:
        say(f"  {note}")
    if len(recording.notes) > _MOST_NOTES:
        say(f"  {len(recording.notes) - _MOST_NOTES:,} more notes are in karc_datamodules.read_file(...).notes.")
    return recording


def say(text: str) -> None:
    """Print a line that may hold a user's column names, whatever the terminal's encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def angle(text: str) -> tuple[str, float]:
    name, period = re.fullmatch(r"(.*?)(?::([-+\d.e]+))?", text, re.DOTALL).groups()  # type: ignore[union-attr]
    return name, float(period or 360)


def axis(text: str) -> int | str:
    return text if text == NONE else int(text)
