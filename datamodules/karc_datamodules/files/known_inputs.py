"""A table's known inputs, which go on past its last state."""

from dataclasses import replace

import numpy as np

from karc_datamodules.files.clock import Clock
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.sampling import Piece, Series, regularise


def regularise_driven(
    series: Series, options: ReadOptions, notes: list[str], shared: Clock | None
) -> tuple[list[Piece], list[np.ndarray]]:
    """The pieces of the state, and the inputs of each. The last columns of `series` are the inputs."""
    order = np.arange(len(series.values)) if series.stamps is None else np.argsort(series.stamps, kind="stable")
    count, values = len(options.inputs), np.asarray(series.values)[order]
    has_state, has_inputs = (~np.isnan(part).all(axis=1) for part in (values[:, :-count], values[:, -count:]))
    if not has_state.any():
        raise ValueError("A series has inputs and no state in any row. Give it some past, or leave it out.")
    end = int(np.flatnonzero(has_state)[-1]) + 1
    pieces = regularise(series.select(np.sort(order[:end])), options, notes, shared)
    inputs = [np.asarray(piece.frames)[:, -count:] for piece in pieces]
    ahead = order[end : np.flatnonzero(has_inputs | has_state)[-1] + 1]
    if len(ahead):
        # From the last complete row on, so that a gap before the future is found like one within it.
        last = end - 1 if options.gaps == "fill" else np.flatnonzero(~np.isnan(values[:end]).any(axis=1))[-1]
        given = np.r_[inputs[-1][-1:], values[last + 1 : end + len(ahead), -count:]]
        future = replace(series.select(order[last : end + len(ahead)]), values=given, names=series.names[-count:])
        policy = "interpolate" if options.gaps == "interpolate" else "error"
        ((known, timeline, _),) = regularise(future, replace(options, gaps=policy), notes)
        own = pieces[-1].timeline
        if timeline and own and options.gaps != "ignore" and own.clock.count_faults(timeline.stamps):
            raise ValueError(
                f"The inputs at {series.at(ahead)} do not follow the state every {own.clock.describe()}. "
                "Give a row for each step of the future."
            )
        inputs[-1] = np.concatenate([inputs[-1], np.asarray(known)[1:]])
    return [
        Piece(np.asarray(frames)[:, :-count], timeline, None if observed is None else observed[:, :-count])
        for frames, timeline, observed in pieces
    ], inputs
