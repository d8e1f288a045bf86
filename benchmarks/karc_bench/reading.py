"""The CPU time that `forecast` takes to read 1,000,000 × 5 floats, as a bare array and as tables with dates."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from karc_bench.results import Record, hardware, markdown_table, write_record
from karc_lightning.forecasting.sources import open_source


def markdown(seconds: Record) -> str:
    usual = {name: float(np.median(times)) for name, times in seconds.items()}
    rows = [
        (name, f"{usual[name]:.2f} [{min(times):.2f}, {max(times):.2f}]", f"{usual[name] / usual['array']:.2f}")
        for name, times in seconds.items()
    ]
    return markdown_table(["data", "CPU s, median [range]", "over the array's"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="where to store the figures as JSON")
    output = parser.parse_args().output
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
        write_record(output, {"hardware": hardware(), "seconds": seconds}, 1, indent=1)


if __name__ == "__main__":
    main()
