"""The CPU time that `forecast` takes to read 1,000,000 × 5 floats, as a bare array and as tables with dates."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

from karc_bench.results import Record, hardware, markdown_table, spread, write_record
from karc_lightning.forecasting.sources import open_source


def markdown(seconds: Record) -> str:
    def cells(times: list[float]) -> Record:
        ratio = np.median(times) / np.median(seconds["array"])
        return {"CPU s, median [range]": spread(times, ".2f"), "over the array's": f"{ratio:.2f}"}

    return markdown_table([{"data": name} | cells(times) for name, times in seconds.items()])


def main(output: Path | None = None) -> None:
    """Print the times, and with `output` store them there as JSON."""
    values = np.random.default_rng(0).normal(size=(1_000_000, 5))
    table = pd.DataFrame(values, pd.date_range("2020", periods=len(values), freq="min", name="time"), list("abcde"))
    kinds = {
        "array": values,
        "DataFrame indexed by dates": table,
        "DataFrame with a column of dates in a zone": table.tz_localize("UTC").tz_convert("Europe/Paris").reset_index(),
    }
    seconds: Record = {name: [] for name in kinds}
    for name in [*kinds] * 3:
        began = time.process_time()
        open_source(kinds[name], {})
        seconds[name].append(time.process_time() - began)
    print(markdown(seconds))
    if output:
        write_record(output, {"hardware": hardware(), "seconds": seconds}, indent=1)


if __name__ == "__main__":
    auto_cli(main)
