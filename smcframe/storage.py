"""Results, checkpoints and particle histories in HDF5 files that survive a kill at any moment."""

from smcframe.engine.checkpoint import Checkpoint
from smcframe.engine.signals import Stopped
from smcframe.pipeline.checkpoint.loading import load
from smcframe.pipeline.checkpoint.smoothing import smooth
from smcframe.pipeline.checkpoint.stored_history import StoredHistory, history
from smcframe.result.io.hdf5 import save

__all__ = ["Checkpoint", "Stopped", "StoredHistory", "history", "load", "save", "smooth"]

__path__: list[str] = []  # old pickles name modules inside this one, which `support.moved` serves
