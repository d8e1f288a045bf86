"""`karc bench`: which module has each command, and the kinds of flag that the commands share."""

import argparse
import importlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from karc_lightning._checks import choice, real_number, whole_number

COMMANDS = {
    "suite": "suite.cli",
    "rigs": "rigs",
    "noise": "noise.run",
    "diffusion": "diffusion.run",
    "navier_stokes": "navier_stokes",
    "dysts": "dysts.run",
}


class _Checked(argparse.Action):
    """Stores what the check `const` returns for each value. A list loses its repeats."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        checked = list(map(self.const, dict.fromkeys(values or self.default))) if self.nargs else self.const(values)
        setattr(namespace, self.dest, checked)


def add_number(parser: argparse.ArgumentParser, flag: str, kind: type, default: Any, help: str, **limits: Any) -> None:
    """A flag that takes a positive int or float, or several if its `default` is a list."""
    check = partial(whole_number if kind is int else real_number, flag, **limits)
    nargs, help = "+" if isinstance(default, list) else None, help + " (default: %(default)s)" * bool(default)
    parser.add_argument(flag, type=kind, nargs=nargs, default=default, action=_Checked, const=check, help=help)


def add_names(parser: argparse.ArgumentParser, flag: str, known: Iterable[str], default: Iterable[str] = ()) -> None:
    """A flag, named in the plural, that takes some of the `known` names. By default it has them all."""
    check, nargs = partial(choice, flag.lstrip("-")[:-1], known=known), "+" if flag.startswith("-") else "*"
    help = f"any of: {', '.join(known)} (default: {' '.join(default) or 'all'})".replace("%", "%%")
    parser.add_argument(flag, nargs=nargs, default=list(default or known), action=_Checked, const=check, help=help)


def new_parser(command: str, description: str | None, folder: str = "") -> argparse.ArgumentParser:
    """With the flag `--output`. If its default depends on other flags, it is None, and `folder` describes it."""
    parser = argparse.ArgumentParser(prog=f"karc bench {command}".strip(), description=description)
    help = f"folder of results; a rerun resumes from it (default: results/{folder or command})"
    parser.add_argument("--output", type=Path, default=None if folder else Path("results", command), help=help)
    return parser


def main(argv: list[str]) -> None:
    module, argv = (COMMANDS[argv[0]], argv[1:]) if argv and argv[0] in COMMANDS else ("paper.run", argv)
    importlib.import_module(f"karc_bench.{module}").main(argv)
