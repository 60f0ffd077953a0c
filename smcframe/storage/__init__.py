"""Results, checkpoints and particle histories in HDF5 files that survive a kill at any moment."""

from smcframe.engine.stopping import Stopped
from smcframe.storage.checkpoint import Checkpoint
from smcframe.storage.loading import load
from smcframe.storage.results import save
from smcframe.storage.smoothing import smooth
from smcframe.storage.stored_history import StoredHistory, history

__all__ = ["Checkpoint", "Stopped", "StoredHistory", "history", "load", "save", "smooth"]
