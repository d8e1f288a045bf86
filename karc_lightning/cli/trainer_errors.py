"""Turns jsonargparse's long error reports into one sentence."""

import inspect
import re
from pathlib import Path

import yaml
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.loggers import Logger

from karc_lightning._checks import suggestion
from karc_lightning.models.stored import subclasses

_SCAFFOLDING = re.compile(
    r"Parser key |Does not validate|Subtypes:|Errors:|Given value|Expected a path but|Expected a <class 'NoneType'>"
    r"|Problem with given class_path"
)
_SECTIONS = ("model", "data", "trainer", "seed_everything")
_BASES: dict[str, type] = {
    "model": LightningModule,
    "data": LightningDataModule,
    "trainer.logger": Logger,
    "trainer.callbacks": Callback,
}


def explain(message: str, arguments: list[str], own_classes: dict[str, list[str]]) -> str:
    """The cause in `message`, with the nearest valid spelling.

    Args:
        message: What jsonargparse said.
        arguments: What it was parsing.
        own_classes: The names of this project's classes, by the section that takes them.
    """
    key = ".".join(re.findall(r'Parser key "([^"]+)"', message))
    if found := re.search(r"Option '([^']+)' is not accepted|unrecognized arguments: (\S+)", message):
        return _unknown_option(key, (found[1] or found[2]).split("=")[0], arguments)
    if found := re.search(
        r"dot import path string: (\S+)|given class_path '([^']+)':\s+(?:module '|No module)", message
    ):
        given = found[1] or found[2]
        known = own_classes.get(key) or [kind.__name__ for kind in subclasses(_BASES.get(key, Logger))]
        by_lower_case = {name.lower(): name for name in known}
        hint = suggestion(given.rpartition(".")[2], by_lower_case)
        hint = re.sub(r"'(\w+)'", lambda name: repr(by_lower_case[name[1]]), hint)
        cause = f" ({missing[0]})" if (missing := re.search(r"No module named '[^']+'", message)) else ""
        return (
            f"There is no {key} class {given!r}{cause}.{hint} Choose from: {', '.join(known)}; or give an import path."
        )
    if found := re.search(r"arguments are required: (model|data)$", message):
        return (
            f"No {found[1]} is set. Add a `{found[1]}:` section with a class_path to the config, or pass --{found[1]}."
        )
    if message.endswith("expected one argument"):
        pairs = zip(arguments, [*arguments[1:], "--"], strict=True)
        for word, following in pairs:
            if word.startswith("--") and "=" not in word and following.startswith("-"):
                return f"{word} needs a value. Give it as {word}=VALUE."
    if message.startswith(("Problems parsing config", "Unexpected config")):
        for path in _configs(arguments):
            try:
                if not isinstance(yaml.safe_load(path.read_bytes()), dict):
                    return f"{path} is not a config. It needs `model:` and `data:` sections."
            except yaml.YAMLError as error:
                return f"{path} is not valid YAML: {' '.join(str(error).split())}"
    lines = (line.strip().removeprefix("- ") for line in message.splitlines())
    cause = "; ".join(line for line in lines if line and not _SCAFFOLDING.match(line))
    cause = re.sub(r"<class '([\w.]+)'>", r"value of type \1", cause).replace("typing.Literal", "value from ")
    return f"{key}: {cause}" if key else cause


def _unknown_option(section: str, name: str, arguments: list[str]) -> str:
    if name.startswith(("--trainer.", "trainer.")):
        section, name = "trainer", name.partition(".")[2]
    if section:
        name, known = name.removeprefix("init_args.").partition(".")[0], _options(section, arguments)
        hint = suggestion(name, [*known, "class_path", "init_args"])
        listing = f" Choose from: {', '.join(known)}." if known and section != "trainer" else ""
        return f"Unknown {section} option {name!r}.{hint}{listing}"
    if name.startswith("-"):
        known = ["--config", "--ckpt_path", "--print_config", *(f"--{part}" for part in _SECTIONS)]
        known += [f"--{part}.{option}" for part in _SECTIONS[:3] for option in _options(part, arguments)]
        qualified = [option for option in known if option.endswith(f".{name.lstrip('-')}")]
        hint = f" Did you mean {qualified[0]!r}?" if qualified else suggestion(name, known)
        return f"Unknown option {name!r}.{hint} See --help."
    if name in arguments:
        return f"Unexpected argument {name!r}. A config is given as --config {name}."
    name = name.partition(".")[0]
    return f"Unknown config section {name!r}.{suggestion(name, _SECTIONS)} Choose from: {', '.join(_SECTIONS)}."


def _options(section: str, arguments: list[str]) -> list[str]:
    """The constructor arguments of the class that was named last for `section`."""
    kind: type | None = Trainer if section == "trainer" else None
    if section in _BASES:
        kinds = {kind.__name__: kind for kind in subclasses(_BASES[section])}
        texts = [re.sub("#.*", "", path.read_text(encoding="utf-8", errors="replace")) for path in _configs(arguments)]
        named = [word for word in re.findall(r"\w+", " ".join([*texts, *arguments])) if word in kinds]
        kind = kinds[named[-1]] if named else None
    if kind is None:
        return []
    parameters = inspect.signature(kind).parameters.values()
    return [each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def _configs(arguments: list[str]) -> list[Path]:
    return [Path(word.removeprefix("--config=")) for word in arguments if word.startswith("--config=")]
