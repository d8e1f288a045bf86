import inspect
import json

import pytest
import released_surface
from released_surface import PINNED, callables, required, surface

import karc_lightning

RELEASED = json.loads(PINNED.read_text("utf-8"))


def lost():
    today = surface()
    gone = {part: sorted(set(items) - set(today.get(part, []))) for part, items in RELEASED.items()}
    return {part: items for part, items in gone.items() if items or part not in today}


def test_nothing_released_is_gone():
    assert lost() == {}


def test_nothing_released_needs_a_new_argument():
    for path, value in callables().items():
        if path in RELEASED:
            assert required(value.__init__ if inspect.isclass(value) else value) <= set(RELEASED[path]), path


def test_everything_public_is_pinned():
    new = {part: sorted(set(items) - set(RELEASED.get(part, []))) for part, items in surface().items()}
    assert not any(new.values()), f"If these are to be kept for good, run {released_surface.__file__}: {new}"


@pytest.mark.parametrize(
    ("replacement", "missing"), [(lambda val, train: None, "train at 0"), (lambda train, val=None: None, "seed")]
)
def test_a_swapped_or_dropped_argument_is_noticed(monkeypatch, replacement, missing):
    monkeypatch.setattr(karc_lightning, "tune", replacement)
    assert missing in lost()["karc_lightning.tune"]
