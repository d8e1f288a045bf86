"""Package attributes that import their module on first use."""

import importlib
import inspect
import re
import sys
from collections.abc import Callable
from typing import Any


def lazy_imports(module: str) -> tuple[list[str], Callable[[str], Any]]:
    """The `__all__` and `__getattr__` for the lines `from a import b as b` in a module's `if TYPE_CHECKING:` block."""
    found = re.findall(r"^    from (\S+) import (\w+) as \2$", inspect.getsource(sys.modules[module]), re.MULTILINE)
    sources = {name: source for source, name in found}

    def find(name: str) -> Any:
        if name not in sources:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(sources[name]), name)

    return list(sources), find
