"""A hook for the methods that torch has none for: it stands in front of one object's method, and is removable."""

from typing import Any


class Override:
    """Makes `owner.name` give `replacement` until it is removed. The class, and so every other object, is untouched."""

    def __init__(self, owner: object, name: str, replacement: Any) -> None:
        self._attributes, self._name, self._replacement = vars(owner), name, replacement
        self._earlier = self._attributes.get(name)
        self._attributes[name] = replacement

    def remove(self) -> None:
        self.remove_from(self._attributes)

    def remove_from(self, attributes: dict[str, Any]) -> None:
        """Take it out of the owner's `attributes`, or out of a copy of them."""
        # Offloading rewrites `forward` when it likes, and what it has put there since must stay.
        if attributes.get(self._name) is not self._replacement:
            return
        if self._earlier is None:
            del attributes[self._name]
        else:
            attributes[self._name] = self._earlier
