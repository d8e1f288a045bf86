"""Reading a fitted model, and taking it away."""

from karc_lightning.models.karc.committee import Committee


class Portable(Committee):
    """The methods of `KARC` that give its map in another form."""
