"""An executor that runs smcframe's independent tasks on a Dask cluster."""

import smcframe as smc
from smcframe.parts import Registry
from smcframe_dask._executor import Dask

__all__ = ["Dask"]


@smc.hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("dask", Dask)
