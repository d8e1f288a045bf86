"""`karc forecast`: continue a data file."""

import argparse
import gc
from pathlib import Path

from karc_lightning._checks import optional, real_number, whole_number
from karc_lightning.cli.reading import add_reader_arguments, read_from_arguments, say

_SEARCH_DEFAULTS = {"budget_seconds": 20.0, "seed": 0, "coverage": 0.9, "max_trials": None, "max_memory_gb": None}


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="karc forecast",
        usage="%(prog)s FILE --steps N --output OUT [options]",
        description="Choose a model for FILE, score it on held-out data, and write the next N steps to OUT. "
        "Prediction intervals and a plot are written beside OUT.",
    )
    parser.add_argument("--steps", type=int, required=True, metavar="N", help="how many steps to forecast")
    parser.add_argument("--output", type=Path, required=True, metavar="OUT", help=".csv, .tsv, .xlsx, .npy or .npz")
    parser.add_argument("--model", type=Path, metavar="CKPT", help="forecast with this saved model; fit nothing")
    add = parser.add_argument_group("fitting").add_argument
    add("--save-model", type=Path, metavar="CKPT", help="save the model with its intervals")
    add("--budget-seconds", type=float, metavar="SECONDS", help="for choosing, scoring and fitting (default: 20)")
    add("--coverage", type=float, metavar="SHARE", help="of the prediction intervals (default: 0.9)")
    add("--seed", type=int, help="of the search (default: 0)")
    add("--max-trials", type=int, metavar="N", help="end the search after N models, which makes it repeatable")
    add("--max-memory-gb", type=float, metavar="GB", help="for the fits (default: what is free)")
    parser.add_argument("--device", help="where the fits run, such as cuda (default: cpu)")
    add_reader_arguments(parser, gaps="fill")
    args = parser.parse_args(argv)

    for name, default in (_SEARCH_DEFAULTS | {"save_model": None}).items():
        if getattr(args, name) is None:
            setattr(args, name, default)
        elif args.model is not None:
            raise ValueError(f"--{name.replace('_', '-')} is for a new fit, and --model fits nothing. Leave one out.")
    whole_number("--steps", args.steps)
    whole_number("--seed", args.seed, minimum=0)
    real_number("--budget-seconds", args.budget_seconds)
    optional(whole_number)("--max-trials", args.max_trials)
    optional(real_number)("--max-memory-gb", args.max_memory_gb)
    if not 0 < args.coverage < 1:
        raise ValueError(f"--coverage must lie between 0 and 1, such as 0.9, not {args.coverage:g}.")
    return args


def main(argv: list[str]) -> None:
    args = _parse(argv)
    # Imported in stages, so that a bad path or file is refused before torch is loaded.
    from karc_lightning.forecasting.outputs import Outputs, check_size

    outputs = Outputs(args.output, args.save_model, sources=[args.file, args.model])
    if args.model is not None:
        from karc_lightning.forecasting.saved import Saved

        args.model = Saved(args.model)
        args.inputs, args.angles = args.inputs or args.model.inputs, args.angles or list(args.model.angles.items())
    recording = read_from_arguments(args)
    check_size(recording, args.steps, outputs.forecast)

    if args.model is None:
        from karc_lightning.features.jit import compile_ahead

        compile_ahead()
    gc.disable()  # Imports make many objects and no garbage, and looking for it takes seconds.
    try:
        from karc_lightning.forecasting.api import forecast
    finally:
        gc.enable()

    search = {name: getattr(args, name) for name in _SEARCH_DEFAULTS}
    result = forecast(recording, args.steps, model=args.model, device=args.device, progress=say, **search)
    if outputs.model is not None:
        result.model.save(outputs.model)
    written = ", ".join(str(path) for path in (*result.save(outputs.forecast), outputs.model) if path)
    count = len(recording.ends)
    say(f"Wrote {written}." + f" The forecast continues each of the {count:,} series." * (count > 1))
