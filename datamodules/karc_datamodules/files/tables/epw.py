"""EnergyPlus weather files, whose columns and codes for "missing" are fixed by the format."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from karc_datamodules.files.tables.cells import parse_numbers
from karc_datamodules.files.tables.grid import Grid

# The fields after the time and the flags, each with the value from which it counts as missing. Codes are not read.
_FIELDS = (
    "dry bulb temperature:99.9,dew point temperature:99.9,relative humidity:999,pressure:999999,"
    "extraterrestrial horizontal radiation:9999,extraterrestrial normal radiation:9999,infrared radiation:9999,"
    "global horizontal radiation:9999,direct normal radiation:9999,diffuse horizontal radiation:9999,"
    "global horizontal illuminance:999900,direct normal illuminance:999900,diffuse horizontal illuminance:999900,"
    "zenith luminance:9999,wind direction:999,wind speed:999,total sky cover:99,opaque sky cover:99,visibility:9999,"
    "ceiling height:99999,:0,:0,precipitable water:999,aerosol optical depth:.999,snow depth:999,"
    "days since snowfall:99,albedo:999,precipitation depth:999,precipitation hours:99"
)


def with_epw_names(grid: Grid) -> Grid:
    """If `grid` is such a file, its data under a row of names, with empty cells for what is missing."""
    top = next((at for at, row in enumerate(grid.rows[:12]) if row[0] == "DATA PERIODS"), None)
    if top is None or max(map(len, body := grid.rows[top + 1 :]), default=0) < 7:
        return grid
    cells = list(zip_longest(*body, fillvalue=""))
    columns = dict(zip(("year", "month", "day", "hour"), cells, strict=False))
    hours, minutes = (parse_numbers(cells[at], ".", ())[0] for at in (3, 4))
    if np.ptp(minutes) > 0:  # Hour 1 with minute 15 is a quarter past midnight. Hourly files have minute 0 or 60.
        parts = (tuple(f"{one:g}" for one in part) for part in np.divmod(60 * hours - 60 + minutes, 60))
        columns |= dict(zip(("hour", "minute"), parts, strict=True))
    for column, (name, code) in zip(cells[6:], (field.split(":") for field in _FIELDS.split(",")), strict=False):
        if name:
            columns[name] = tuple(np.where(parse_numbers(column, ".", ())[0] >= float(code), "", column).tolist())
    return replace(
        grid, rows=[list(columns), *map(list, zip(*columns.values(), strict=True))], numbers=grid.numbers[top:]
    )
