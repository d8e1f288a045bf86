"""The configs that ship with the package, found by bare name."""

from pathlib import Path

from karc_lightning._checks import suggestion

_PACKAGE = Path(__file__).resolve().parent


def config_directory() -> Path:
    """The folder of shipped configs: inside the package in a wheel, beside it in a checkout."""
    packaged = _PACKAGE / "configs"
    return packaged if packaged.is_dir() else _PACKAGE.parent / "configs"


def config_names() -> list[str]:
    """The names that `find_config` knows. One in a subfolder is `folder/name`; sweeps are W&B's and are left out."""
    folder = config_directory()
    names = (path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.yaml"))
    return sorted(name for name in names if not name.startswith("sweeps/"))


def find_config(name: str | Path) -> Path:
    """The file `name` if there is one, else the shipped config of that name (`.yaml` is optional)."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    names, bare = config_names(), path.as_posix().removesuffix(".yaml")
    if bare in names:
        return config_directory() / f"{bare}.yaml"
    raise FileNotFoundError(
        f"There is no config file or shipped config {str(name)!r}.{suggestion(bare, names)} "
        f"Shipped: {', '.join(names)}."
    )
