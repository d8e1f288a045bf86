"""EnergyPlus weather files, whose columns and codes for "missing" are fixed by the format."""

from dataclasses import replace

from karc_datamodules.files.arrays.stored import damage_reported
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
    if top is None or not (body := grid.rows[top + 1 :]):
        return grid
    fields = [(at, *field.split(":")) for at, field in enumerate(_FIELDS.split(","), 6) if field[0] != ":"]
    # Hour 1 with minute 15 is a quarter past midnight; hourly files give the minute as 0 or as 60.
    is_hourly = len({tuple(row[4:5]) for row in body}) == 1
    rows = [["year", "month", "day", "hour", *["minute"] * (not is_hourly), *(name for _, name, _ in fields)]]
    with damage_reported():
        for row in body:
            time = row[3:4] if is_hourly else map(str, divmod(60 * int(row[3]) - 60 + int(row[4]), 60))
            cells = (row[at] if row[at:] and float(row[at] or code) < float(code) else "" for at, _, code in fields)
            rows.append([*row[:3], *time, *cells])
    return replace(grid, rows=rows, numbers=grid.numbers[top:])
