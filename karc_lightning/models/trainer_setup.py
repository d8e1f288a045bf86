"""Making a Trainer, which expects gradient descent, suit a closed-form fit."""

import warnings
from collections.abc import Callable

from lightning import Trainer

# Advice about gradient descent or slow loaders, none of which applies.
MISLEADING_WARNINGS = (
    r".*does not have many workers",
    r"The number of training batches .* is smaller than the logging interval",
    r".*configure_optimizers` returned `None`",
    r"You defined a `validation_step` but have no `val_dataloader`",
    r"Total length of `list` across ranks is zero",
    r"Using `DistributedSampler` with the dataloaders",
    r"It is recommended to use `self.log\(.*sync_dist=True",
    r"Your `IterableDataset` has `__len__` defined",
    r"You're resuming from a checkpoint that ended before the epoch ended",
    r"Using ModelCheckpoint with manual optimization",
    r".*isinstance\(treespec, LeafSpec\)",
)


def adapt_trainer(trainer: Trainer, n_passes: int) -> Callable[[], None]:
    """Give `trainer` an epoch for each pass unless the user set a number, hush it, and return the undoing."""
    if trainer.precision.endswith("16-true"):
        raise ValueError(
            f"precision={trainer.precision!r} would round the data before the float64 fit. "
            "Use '32-true', '64-true' or a '-mixed' setting; none of them changes the result."
        )
    filters_before = list(warnings.filters)
    for message in MISLEADING_WARNINGS:
        warnings.filterwarnings("ignore", message=message)
    added = [entry for entry in warnings.filters if entry not in filters_before]
    max_epochs, sanity_steps = trainer.max_epochs, trainer.num_sanity_val_steps
    if max_epochs is None:
        trainer.fit_loop.max_epochs = trainer.current_epoch + n_passes
    trainer.num_sanity_val_steps = 0

    def undo() -> None:
        trainer.fit_loop.max_epochs, trainer.num_sanity_val_steps = max_epochs, sanity_steps
        warnings.filters[:] = [entry for entry in warnings.filters if entry not in added]  # type: ignore[index]

    return undo
