"""Training with a plain Lightning Trainer, then solving with the checkpoint that it wrote."""

import argparse

import numpy as np
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import fns
from fns.training import FNSModule, SystemData

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100, help="steps per epoch")
parser.add_argument("--output", default="outputs/lightning")
arguments = parser.parse_args()

data = SystemData("anisotropy", steps_per_epoch=arguments.steps, test_sizes=[64])
best = ModelCheckpoint(monitor="val/iterations")
trainer = Trainer(max_epochs=3, callbacks=[best, EarlyStopping("val/iterations")], logger=CSVLogger(arguments.output))
trainer.fit(FNSModule(), data)
trainer.test(FNSModule.load_from_checkpoint(best.best_model_path), data)

A = fns.Stencil({(0, 0): 2.02, (0, 1): -1, (0, -1): -1, (1, 0): -0.01, (-1, 0): -0.01}, (100, 80))
print(fns.solve(A, np.ones(A.grid), model=best.best_model_path))
