"""What programs can be written against. Run this file to add what is new to the pinned list; it never removes."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
from pathlib import Path

import yaml

from karc_datamodules.files.options import ReadOptions
from karc_lightning.cli.main import main

ROOT = Path(__file__).parents[2]
PINNED = ROOT / "tests" / "fixtures" / "released_surface.json"
PUBLIC_MODULES = [
    "karc_lightning",
    *(
        f"karc_lightning.{name}"
        for name in ("bases", "metrics", "models.baselines", "tuning", "diagnostics", "reporting")
    ),
    "karc_datamodules",
    "karc_datamodules.files",
    "karc_diffusers",
    "karc_sktime",
]
COMMANDS = [
    *("forecast", "tune", "fit", "validate", "test", "predict", "generate", "calibrate", "dashboard", "bench"),
    *("export", "bench suite"),
    *("bench diffusion", "bench navier_stokes", "bench dysts", "bench rigs", "bench noise"),
]


def parameters(function):
    """Each way to pass an argument: by its name, at its position, or not at all."""
    for position, one in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            continue
        yield one.name
        if one.kind is not one.KEYWORD_ONLY:
            yield f"{one.name} at {position}"
        if one.default is not one.empty:
            yield f"{one.name} is optional"


def required(function):
    return {
        name for name in parameters(function) if " " not in name and f"{name} is optional" not in parameters(function)
    }


def own_members(kind):
    """The public attributes that this project defines on a class, less its overrides of other libraries' hooks."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("karc_")]
    foreign = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    names = {name for base in ours for name in vars(base)} - foreign
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names | fields if not name.startswith("_"))


def callables():
    """Each public function, class and method, by its path."""
    found = {"karc_datamodules.read_file(**options)": ReadOptions}
    for module in map(importlib.import_module, [*PUBLIC_MODULES, "karc_diffusers.testing"]):
        for name in getattr(module, "__all__", ["tiny_flux_pipeline"]):
            value = getattr(module, name)
            if not (inspect.isclass(value) and issubclass(value, Warning)):
                found[f"{module.__name__}.{name}"] = value
            for member in own_members(value) if inspect.isclass(value) else []:
                if callable(method := getattr(value, member, None)):
                    found[f"{module.__name__}.{name}.{member}"] = method
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
    options = " ".join(re.findall(r"^  (-.*?)(?:  |$)", text.getvalue(), re.MULTILINE))
    return re.findall(r"(?<![\w-])--?[a-z][\w.-]*", options)


def surface():
    """For each part of the product, the things that a program may rely on."""
    found = {name: importlib.import_module(name).__all__ for name in PUBLIC_MODULES}
    for path, value in callables().items():
        members = [f".{name}" for name in own_members(value)] if inspect.isclass(value) else []
        found[path] = [*parameters(value.__init__ if inspect.isclass(value) else value), *members]
    found |= {f"karc {command}": flags(command) for command in COMMANDS}
    configs = {path.stem: yaml.safe_load(path.read_text("utf-8")) for path in (ROOT / "configs").glob("*.yaml")}
    found["configs"] = list(configs)
    # A config's other keys are the arguments of these classes.
    found["config classes"] = [config[part]["class_path"] for config in configs.values() for part in ("model", "data")]
    return {part: sorted(set(items)) for part, items in found.items()}


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text("utf-8")) if PINNED.exists() else {}
    for part, items in surface().items():
        pinned[part] = sorted({*pinned.get(part, []), *items})
    lines = (f" {json.dumps(part)}: {json.dumps(pinned[part])}" for part in sorted(pinned))
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
