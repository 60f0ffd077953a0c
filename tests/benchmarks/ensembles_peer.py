"""DAPPER's side of `ensembles.py`."""

import time

import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF
from dapper.mods.Lorenz96 import step
from dapper.tools.localization import nd_Id_localization

dapper.tools.progressbar.disable_progbar = True


def run(y, together):
    """The seconds of a run in which so many sites share one analysis."""
    y = np.array(y)
    steps, size = y.shape
    observed = modelling.partial_Id_Obs(size, np.arange(size))
    observed |= {"noise": 1, "localizer": nd_Id_localization((size,), (together,))}
    model = modelling.HiddenMarkovModel(
        {"M": size, "model": step, "noise": 0},
        observed,
        modelling.Chronology(0.05, dko=1, Ko=steps - 1, BurnIn=0),
        modelling.GaussRV(mu=np.eye(size)[0], C=1.0),
    )
    began = time.process_time()
    LETKF(N=20, loc_rad=4, infl=1.02).assimilate(model, np.vstack([y[:1], y]), y, liveplots=False)
    return time.process_time() - began
