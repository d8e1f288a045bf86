"""`karc tune`: search KARC's settings for a data file, and save a config and a checkpoint."""

import argparse
from pathlib import Path
from typing import Any

from karc_lightning._checks import optional, real_number, whole_number
from karc_lightning.cli.reading import add_reader_arguments, read_from_arguments, say


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="karc tune", description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, metavar="NAME", help="write NAME.yaml and NAME.ckpt (default: FILE's name + '-karc')")
    add("--budget-seconds", type=float, default=60.0, metavar="S", help="for the search and the fit (default: 60)")
    add("--horizon", type=int, metavar="N", help="minimise the error over N steps (default: forecast as far as can be)")
    add("--seed", type=int, default=0, help="of the search (default: 0)")
    add("--max-trials", type=int, metavar="N", help="stop after N trials, which makes the search repeatable")
    add("--max-memory-gb", type=float, metavar="GB", help="for the fits (default: what is free)")
    add("--device", help="where the fits run, such as cuda (default: cpu)")
    add("--readable", action="store_true", help="fit a sparse polynomial law, and print its equations")
    add("--grid-spacing", type=float, nargs="+", default=[1.0], metavar="DX", help="of a field, for its equations")
    add("--table", action="store_true", help="print every candidate's result")
    add("--overwrite", action="store_true", help="replace the two files if they exist")
    add_reader_arguments(parser)
    return parser


def _outputs(args: argparse.Namespace) -> tuple[Path, Path]:
    name = args.output or Path(f"{args.file.stem}-karc")
    if name.is_dir():
        name /= f"{args.file.stem}-karc"
    name = name.with_suffix("") if name.suffix in (".yaml", ".ckpt") else name
    paths = Path(f"{name}.yaml"), Path(f"{name}.ckpt")
    for path in paths:
        if path.exists() and not args.overwrite:
            raise FileExistsError(f"{path} exists already. Choose another --output, or pass --overwrite.")
    return paths


def _figure(nmse: float | None, valid_steps: float) -> str:
    return f"valid for {valid_steps:,.0f} steps" if nmse is None else f"NMSE {nmse:.3g}"


def _verdict(search: dict[str, Any]) -> str:
    found = _figure(search["validation_nmse"], search["validation_valid_steps"])
    basis = f"Medians over held-out starts, up to {search['horizon']:,} steps ahead"
    if search["linear"]:
        return f"Nothing clearly beat linear autoregression. {basis}: {found}."
    linear = search["linear_validation_nmse"], search["linear_validation_valid_steps"]
    return f"{basis}: {found}{'' if linear[1] is None else f' (linear autoregression: {_figure(*linear)})'}."


def _law(model: Any, timeline: Any, spacing: list[float]) -> str:
    lines, is_numeric = [model.attachments["readable"]["verdict"]], timeline and timeline.clock.unit == "number"
    if model.attachments["readable"]["fits"]:
        for name, formula in model.equations(timeline.clock.step if is_numeric else 1, grid_spacing=spacing).items():
            lines.append(f"  {f'd({name})/dt' if model.hparams.substeps else f'{name}[t+1]'} = {formula.evalf(5)}")
    return "\n".join([*lines, f"Time is counted in {'the units of the file' if is_numeric else 'frames'}."])


def main(argv: list[str]) -> None:
    """Tune on the file, reporting each trial that takes the lead."""
    args = _parser().parse_args(argv)
    real_number("--budget-seconds", args.budget_seconds)
    real_number("--grid-spacing", min(args.grid_spacing))
    optional(whole_number)("--horizon", args.horizon)
    optional(whole_number)("--max-trials", args.max_trials)
    config, checkpoint = _outputs(args)
    from karc_lightning.features.jit import compile_ahead

    compile_ahead()
    recording = read_from_arguments(args)
    from karc_lightning.forecasting.sources import trajectories_of
    from karc_lightning.tuning import Trial, tune
    from karc_lightning.tuning.config import settings_text

    def report(trial: Trial) -> None:
        if trial.is_best:
            figure = _figure(trial.score.nmse if args.horizon else None, trial.score.valid_steps)
            say(f"  trial {trial.number}: {trial.candidate.family}, {trial.n_features:,} features, {figure}")

    say(f"Searching for up to {args.budget_seconds:g} s.")
    model = tune(
        trajectories_of(recording),
        budget_seconds=args.budget_seconds,
        horizon=args.horizon,
        seed=args.seed,
        max_memory_gb=args.max_memory_gb,
        max_trials=args.max_trials,
        device=args.device,
        config_path=config,
        checkpoint_path=checkpoint,
        progress=report,
        readable=args.readable,
    )
    search = model.attachments["tuning"]
    say(f"Best of {search['trials']} trials: {settings_text(search['settings'])}")
    if args.table:
        say(search["table"])
    say(_law(model, recording.timelines[-1], args.grid_spacing) if args.readable else _verdict(search))
    say(f"Wrote {config} and {checkpoint}.")
