"""`karc fit`, `validate`, `test` and `predict`: the options that need no Lightning to read."""

import argparse
import shlex
from pathlib import Path

from karc_lightning._configs import config_names, find_config

_PURPOSES = {
    "fit": "Fit a config's model on its data, score it on the test split, and save a checkpoint and pictures.",
    "validate": "Score a checkpoint on the validation split of a config's data.",
    "test": "Score a checkpoint on the test split of a config's data.",
    "predict": "Write a checkpoint's forecasts from the test starts of a config's data.",
}
_LIGHTNING_OPTIONS = """Any setting of a config can be changed after it, as with every LightningCLI:
  --model.NAME VALUE    such as --model.ridge 1e-8; to list them: --model.help KARC
  --data.NAME VALUE     such as --data.n_train 2000; to list them: --data.help Lorenz63DataModule
  --trainer.NAME VALUE  any argument of Lightning's Trainer, such as --trainer.logger WandbLogger
  --print_config        print every setting, and stop"""


def main(argv: list[str]) -> None:
    """Run the subcommand `argv[0]`."""
    command, *arguments = argv
    options, settings = _parser(command).parse_known_args(arguments, argparse.Namespace(output=None))
    configs = [f"--config={find_config(name)}" for name in options.config]
    if not any(word.endswith(".help") or ".help=" in word or word.startswith("--print_config") for word in settings):
        _require_inputs(command, options, settings)

    from karc_lightning.cli import trainer_runs

    trainer_runs.run(command, [*configs, *settings], ckpt_path=options.ckpt_path, output=options.output)


def _parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"karc {command}",
        description=_PURPOSES[command],
        epilog=_LIGHTNING_OPTIONS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "-c",
        "--config",
        action="append",
        default=[],
        metavar="NAME_OR_PATH",
        help=f"a YAML file, or one of: {', '.join(config_names())}; if repeated, later configs override earlier ones",
    )
    purpose = "a checkpoint to resume from" if command == "fit" else "the checkpoint that `karc fit` wrote"
    parser.add_argument("--ckpt_path", type=Path, metavar="FILE", help=purpose)
    if command == "predict":
        parser.add_argument(
            "--output",
            type=Path,
            metavar="FILE",
            help="a .npy file for the (starts, steps, *state) array (default: forecasts.npy in the run's folder)",
        )
    return parser


def _require_inputs(command: str, options: argparse.Namespace, settings: list[str]) -> None:
    if not options.config and not any(word.split("=")[0] == "--model" for word in settings):
        saved = options.ckpt_path and options.ckpt_path.parent.parent / "config.yaml"
        if saved and saved.is_file():
            raise ValueError(f"Say which data to use. For that of the fit, add: --config {shlex.quote(str(saved))}")
        raise ValueError(f"Pass --config with a YAML file, or one of: {', '.join(config_names())}.")
    if command != "fit" and options.ckpt_path is None:
        fit = shlex.join(["karc", "fit", *(word for name in options.config for word in ("--config", name))])
        raise ValueError(
            f"`karc {command}` needs a fitted model. Run `{fit}`, and pass the checkpoint that it names as --ckpt_path."
        )
    if options.output is not None and (options.output.suffix != ".npy" or options.output.is_dir()):
        raise ValueError(f"--output must name a .npy file, not {options.output}.")
