"""Results, checkpoints and particle histories in HDF5 files that survive a kill at any moment."""

from smcframe.storage.checkpoint import Checkpoint
from smcframe.storage.loading import StoredHistory, history, load
from smcframe.storage.results import save
from smcframe.storage.smoothing import smooth
from smcframe.storage.stopping import Stopped

__all__ = ["Checkpoint", "Stopped", "StoredHistory", "history", "load", "save", "smooth"]
