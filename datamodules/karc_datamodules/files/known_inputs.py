"""A table's known inputs, which go on past its last state."""

from dataclasses import replace

import numpy as np

from karc_datamodules.files.clock import Clock
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.sampling import Series, regularise


def regularise_driven(series: Series, options: ReadOptions, notes: list[str], shared: Clock | None) -> list[Series]:
    """The pieces of the state, each with its inputs. The last columns of `series` are the inputs."""
    order = np.arange(len(series.values)) if series.stamps is None else np.argsort(series.stamps, kind="stable")
    count, values = len(options.inputs), np.asarray(series.values)[order]
    has_state, has_inputs = (~np.isnan(part).all(axis=1) for part in (values[:, :-count], values[:, -count:]))
    if not has_state.any():
        raise ValueError("A series has inputs and no state in any row. Give it some past, or leave it out.")
    end = int(np.flatnonzero(has_state)[-1]) + 1
    pieces = regularise(series.select(np.sort(order[:end])), options, notes, shared)
    for piece in pieces:
        piece.values, piece.inputs = np.split(piece.values, [-count], axis=1)
        piece.observed = None if piece.observed is None else piece.observed[:, :-count]
    own, ahead = pieces[-1], order[end : np.flatnonzero(has_inputs | has_state)[-1] + 1]
    if len(ahead):
        # From the last complete row on, so that a gap before the future is found like one within it.
        last = end - 1 if options.gaps == "fill" else np.flatnonzero(~np.isnan(values[:end]).any(axis=1))[-1]
        given = np.r_[np.asarray(own.inputs)[-1:], values[last + 1 : end + len(ahead), -count:]]
        future = replace(series.select(order[last : end + len(ahead)]), values=given, names=series.names[-count:])
        policy = "interpolate" if options.gaps == "interpolate" else "error"
        (known,) = regularise(future, replace(options, gaps=policy), notes)
        if own.clock and options.gaps != "ignore" and own.clock.count_faults(np.asarray(known.stamps)):
            raise ValueError(
                f"The inputs at {series.at(ahead)} do not follow the state every {own.clock.describe()}. "
                "Give a row for each step of the future."
            )
        own.inputs = np.r_[own.inputs, known.values[1:]]
    return pieces
