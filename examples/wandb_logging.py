"""Log a fit to Weights & Biases: settings, scores, the ridge search, pictures and a table of the starts.

Needs the `wandb` extra. It runs offline and needs no account. To send the run, pass --online after `wandb login`, or
later run the `wandb sync` command that it prints.
"""

import argparse

from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger

from karc_datamodules import Lorenz63DataModule
from karc_lightning import KARC

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--online", action="store_true", help="send the run and its checkpoint to your account")
online = parser.parse_args().online

logger = WandbLogger(project="karc", offline=not online)
model = KARC(basis="chebyshev", n_basis=3, delays=2, order=2)
data = Lorenz63DataModule()

trainer = Trainer(logger=logger, enable_model_summary=False)
trainer.fit(model, data)
trainer.test(model, data)
logger.experiment.finish()
