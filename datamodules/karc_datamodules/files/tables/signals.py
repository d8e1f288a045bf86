"""From the channels of an EDF, BDF or TDMS file to a table."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from karc_datamodules.files.arrays.stored import check_fits_in_memory, damage_reported
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.recording import listing
from karc_datamodules.files.tables.columns import Table
from karc_datamodules.files.tables.parquet import frame_table
from karc_lightning.support import choice, require

Channels = dict[str, tuple[np.ndarray, float, float]]
"""By name: the values, the time of the first, and the step in seconds, or 0 if there is none."""


def read_signals(file: Path, kind: str, options: ReadOptions, notes: list[str]) -> Table:
    """The channels that were asked for; or else those that are sampled as most are."""
    check_fits_in_memory(16 * file.stat().st_size, file.name)
    with damage_reported(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        channels = _read_edf(file) if kind == "edf" else _read_tdms(file)
    notes += [f"Warning: {warning.message}" for warning in caught]
    timings = {name: (len(values), *times) for name, (values, *times) in channels.items() if len(values)}
    asked = [
        timings[choice("channel", name, timings)]
        for name in (*options.variables, *options.inputs)
        if not name.isdigit()
    ]
    if not timings or len(set(asked)) > 1:
        raise ValueError("It has no channels that are sampled alike. Name some with one rate and length by --variable.")
    counts = Counter(asked or timings.values())
    length, start, step = usual = max(counts, key=lambda timing: (counts[timing], timing))
    if others := [repr(name) for name, timing in timings.items() if timing != usual]:
        notes.append(f"Left out {listing(others)}: another rate or length. --variable chooses the channels.")
    columns = {name: channels[name][0] for name, timing in timings.items() if timing == usual}
    times = {"time": start + step * np.arange(length)} if step and options.time != "none" else {}
    return frame_table(pd.DataFrame(times | columns), options)


def _read_edf(file: Path) -> Channels:
    edfio = require("edfio", "signals")
    with file.open("rb") as stream:
        edf: Any = (edfio.read_bdf if stream.read(1) == b"\xff" else edfio.read_edf)(file)
    if not edf.is_continuous:
        warnings.warn("the recording has interruptions, and was read as if it had none.", stacklevel=1)
    names = _distinct([(signal.label, f"{signal.label} {at}") for at, signal in enumerate(edf.signals, 1)])
    return {name: (one.data, 0.0, 1 / one.sampling_frequency) for name, one in zip(names, edf.signals, strict=True)}


def _read_tdms(file: Path) -> Channels:
    found = [one for group in require("nptdms", "signals").TdmsFile.read(file).groups() for one in group.channels()]
    names = _distinct([(one.name, f"{one.group_name}/{one.name}") for one in found])
    return {
        name: (one[:], one.properties.get("wf_start_offset", 0.0), one.properties.get("wf_increment", 0.0))
        for name, one in zip(names, found, strict=True)
    }


def _distinct(names: list[tuple[str, str]]) -> list[str]:
    """Of each pair the short name, unless that is another's too."""
    counts = Counter(short for short, _ in names)
    return [short if counts[short] == 1 else long for short, long in names]
