"""Entry point: hands each subcommand to its module, importing nothing heavy on the way."""

import atexit
import gc
import importlib
import os
import sys

from karc_lightning import __version__
from karc_lightning._checks import choice

_COMMANDS = {
    "forecast": ("forecast", "forecast a data file, choosing the settings itself"),
    "tune": ("tune", "search settings for a data file; save a config and a checkpoint"),
    "export": ("export", "write a checkpoint's model as a NumPy or ONNX file"),
    "fit": ("trainer", "fit the model of a config (--config NAME_OR_PATH)"),
    "validate": ("trainer", "score a checkpoint on the validation data"),
    "test": ("trainer", "score a checkpoint on the test data"),
    "predict": ("trainer", "write a checkpoint's forecasts of the test data"),
    "bench": ("bench", "rerun the paper's experiments, or: bench rigs | noise | dysts | diffusion | ..."),
    "generate": ("generate", "generate images with an accelerated diffusion pipeline"),
    "calibrate": ("calibrate", "fit an acceleration profile for a diffusion pipeline"),
    "dashboard": ("dashboard", "create the Weights & Biases dashboard"),
}


def _run(command: str = "--help", *arguments: str) -> None:
    if command in ("-h", "--help"):
        commands = "\n".join(f"  {name:<10} {summary}" for name, (_, summary) in _COMMANDS.items())
        print(f"usage: karc COMMAND [options]\n\n{commands}\n\nRun `karc COMMAND --help` for a command's options.")
    elif command == "--version":
        print(f"karc-lightning {__version__}")
    else:
        name = _COMMANDS[choice("command", command, _COMMANDS)][0]
        module = importlib.import_module("karc_bench.cli" if name == "bench" else f"karc_lightning.cli.{name}")
        module.main([command, *arguments] if name == "trainer" else list(arguments))


def main(argv: list[str] | None = None) -> None:
    """Run `karc`. Bad input ends in one message and exit code 2; set KARC_TRACEBACK=1 to see the traceback."""
    if argv is None:  # Python's last collection of PyTorch's objects would take seconds.
        atexit.register(gc.freeze)
    try:
        _run(*(sys.argv[1:] if argv is None else argv))
    except (ValueError, OSError, MemoryError, ImportError) as error:
        if os.environ.get("KARC_TRACEBACK"):
            raise
        print(f"karc: error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
