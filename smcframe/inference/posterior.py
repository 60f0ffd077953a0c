"""The draws of Markov chains, and what can be made of them."""

from __future__ import annotations

import contextlib
import functools
import importlib
import io
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.run import Run
from smcframe.errors import MissingDependencyError, StorageError
from smcframe.executors import Executor
from smcframe.inference import mcmc_diagnostics
from smcframe.inference.chain import iteration_stream
from smcframe.inference.likelihood import Target, unsummarised
from smcframe.pipeline.jobs.collection import members
from smcframe.pipeline.pipeline import Pipeline
from smcframe.pipeline.run import result_of, start_run
from smcframe.smoothers import BackwardSimulation
from smcframe.support.validation import flag, whole
from smcframe.version import __version__

_AXES = ("chain", "draw")


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class Posterior:
    """Equally weighted draws. Every array is shaped `(chains, draws)`."""

    draws: dict[str, np.ndarray]
    """By parameter, with the warm-up left out."""
    warmup: dict[str, np.ndarray]
    log_likelihoods: np.ndarray
    """The estimate that each draw was accepted with."""
    accepted: np.ndarray
    """Whether each draw is a new point."""
    _origins: np.ndarray
    _first: Pipeline
    _target: Target
    _writer: Any
    _paths: Callable[[list[tuple[int, int]]], Any] | None = None
    """The sampler's own `paths`, if it has them."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_paths": None} | state)  # which an older pickle lacks

    @property
    def seed(self) -> int | None:
        return self._target.seed

    @property
    def acceptance(self) -> np.ndarray:
        """The share of each chain's proposals that were accepted."""
        return self.accepted.mean(axis=1)

    @property
    def parameters(self) -> dict[str, float]:
        """The posterior means."""
        return {name: float(each.mean()) for name, each in self.draws.items()}

    @functools.cached_property
    def rhat(self) -> dict[str, float]:
        """The rank-normalised split R-hat: near 1 if the chains agree."""
        return {name: mcmc_diagnostics.rhat(each) for name, each in self.draws.items()}

    @functools.cached_property
    def ess(self) -> dict[str, float]:
        """The bulk effective sample size of all the chains together."""
        return {name: mcmc_diagnostics.bulk_ess(each) for name, each in self.draws.items()}

    def summary(self) -> Any:
        """A frame with a row for each parameter. `standard_error` is the Monte Carlo error of the mean."""
        import pandas as pd

        rows = [
            {"mean": draws.mean(), "std": draws.std()}
            | {f"{share:g}%": np.percentile(draws, share) for share in (2.5, 50, 97.5)}
            | {"standard_error": mcmc_diagnostics.standard_error(draws), "ess": self.ess[name]}
            | {"tail_ess": mcmc_diagnostics.tail_ess(draws), "rhat": self.rhat[name]}
            for name, draws in self.draws.items()
        ]
        return pd.DataFrame(rows, pd.Index(list(self.draws), name="parameter"))

    def trajectories(self, n: int = 100) -> dict[Any, Any]:
        """Paths of the state from the joint posterior, at `n` draws spread evenly over the chains laid end to end.

        They come by component, shaped `(n, steps)` or `(n, steps, d)`; and for a collection, by series first. Under
        `pmmh` each repeats the filter that its draw was accepted with, so the chains themselves need keep no paths.
        """
        count = whole("The number of trajectories", n)
        data = self._target.data
        picks = [
            divmod((2 * at + 1) * self.accepted.size // (2 * count), self.accepted.shape[1]) for at in range(count)
        ]
        paths, warmup = self._paths, next(iter(self.warmup.values())).shape[1]
        records = paths([(chain, warmup + draw) for chain, draw in picks]) if paths else self._repeated(picks)
        found: list[dict[str, np.ndarray]] = [{} for _ in members(data)]
        for key in records[0]:
            number, kind, name = key.split(" ", 2)
            found[int(number)][name] = np.stack([record[key] for record in records]).astype(kind)
        if isinstance(data, Series):
            return found[0]
        by_name = dict(zip(sorted(data, key=str), found, strict=True))
        return {name: by_name[name] for name in data}

    def _repeated(self, picks: list[tuple[int, int]]) -> list[dict[str, np.ndarray]]:
        first, items, used = self._first, {}, dict[Any, int]()
        for chain, draw in picks:
            stream = iteration_stream(chain, int(self._origins[chain, draw]))
            used[stream] = used.get(stream, 0) + 1
            values = {name: each.item(chain, draw) for name, each in self.draws.items()}
            items[repr((values, stream, used[stream]))] = values, stream, used[stream]
        checkpoint: Any = first.plan.checkpoint
        first = first.seed(self.seed)._planned(checkpoint=checkpoint and checkpoint.within("trajectories"))
        with first._job("trajectories", self._target.data, {}, len(picks)) as job:
            return job.run(functools.partial(_trajectory, self._target), items)

    def to_frame(self) -> Any:
        """A row for each chain and draw."""
        import pandas as pd

        columns = self.draws | {"log_likelihood": self.log_likelihoods, "accepted": self.accepted}
        index = pd.MultiIndex.from_product([range(size) for size in self.accepted.shape], names=["chain", "draw"])
        return pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index)

    def to_xarray(self) -> Any:
        """A `DataTree` with the groups that ArviZ knows: `posterior`, `sample_stats` and `warmup_posterior`.

        netCDF allows no `/` in a name, so `_` stands for it. A name that is taken, such as `chain`, ends in `_`.
        """
        xarray = _imported("xarray", "smcframe[xarray]")
        facts = {"inference_library": "smcframe", "inference_library_version": __version__, "seed": str(self.seed)}

        def dataset(arrays: dict[str, np.ndarray]) -> Any:
            chains, draws = next(iter(arrays.values())).shape
            variables = {name: (_AXES, each) for name, each in _exportable(arrays).items()}
            return xarray.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)}, facts)

        groups = {
            "posterior": self.draws,
            "sample_stats": {"log_likelihood_estimate": self.log_likelihoods, "accepted": self.accepted},
            **({"warmup_posterior": self.warmup} if next(iter(self.warmup.values())).size else {}),
        }
        return xarray.DataTree.from_dict({name: dataset(arrays) for name, arrays in groups.items()})

    def to_arviz(self) -> Any:
        """An `InferenceData`; or for ArviZ 1 and later, the `DataTree` that took its place."""
        arviz = _imported("arviz", "arviz")
        tree = self.to_xarray()
        if not arviz.__version__.startswith("0."):
            return tree
        return arviz.InferenceData(**{name: group.to_dataset() for name, group in tree.children.items()})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes `to_xarray` as one netCDF file, which `arviz.from_netcdf` reads.

        It replaces another file only with `overwrite=True`. Saving the same draws there again does nothing.
        """
        from smcframe.result.io.files import sync, writing
        from smcframe.support.paths import checked_path

        target = checked_path(path, "The path")
        overwrite = flag("overwrite", overwrite)
        tree = self.to_xarray()
        content = _netcdf(tree)

        def write() -> None:
            with writing(target):
                if target.exists() and not overwrite:
                    if _holds(target, tree):
                        return
                    raise StorageError(f"{target} exists: choose another name, or pass overwrite=True to replace it.")
                target.parent.mkdir(parents=True, exist_ok=True)
                # A kill then leaves any earlier file whole.
                with tempfile.TemporaryDirectory(dir=target.parent) as folder:
                    (partial := Path(folder) / target.name).write_bytes(content)
                    sync(partial)
                    partial.replace(target)

        self._writer(target, write) if self._writer else write()

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """See `smcframe.plotting.chains`."""
        from smcframe.result import plotting

        return plotting.chains(self, *arguments, **options)

    def __repr__(self) -> str:
        chains, draws = self.accepted.shape
        shown = ", ".join(f"{name}={each.mean():.4g} ± {each.std():.2g}" for name, each in self.draws.items())
        return f"Posterior({chains} x {draws} draws, {shown}, rhat at most {max(self.rhat.values()):.3f})"


def _exportable(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    renamed: dict[str, np.ndarray] = {}
    for given, array in arrays.items():
        name = given.replace("/", "_")
        while name in (*_AXES, *renamed) or (name != given and name in arrays):
            name += "_"
        renamed[name] = array
    return renamed


def _netcdf(tree: Any) -> bytes:
    """The file is made in memory, since HDF5 locks one that it is given by name, and some file systems cannot."""
    from xarray.backends import H5NetCDFStore

    stream = io.BytesIO()
    with _imported("h5netcdf", "smcframe[xarray]").File(stream, "w") as file:
        for name, group in tree.children.items():
            group.to_dataset().dump_to_store(H5NetCDFStore(file.create_group(name), mode="w"))
    return stream.getvalue()


def _holds(path: Path, tree: Any) -> bool:
    import h5netcdf
    import xarray

    with contextlib.suppress(Exception), path.open("rb") as stream, h5netcdf.File(stream, "r") as file:
        groups = {name: xarray.open_dataset(xarray.backends.H5NetCDFStore(file[name])) for name in file.groups}
        return xarray.DataTree.from_dict(groups).equals(tree)
    return False  # it is some other kind of file


def _imported(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(f"This export needs {module}: pip install '{package}'.") from error


def _path(run: Run, count: int) -> dict[str, np.ndarray]:
    """The last of `count` paths, so that draws which share a filter do not share a path."""
    run.advance()
    result = result_of(run, reviews=False)  # the path is exact even if the weights collapsed
    return {name: paths[-1] for name, paths in result.trajectories(count).items()}


def _trajectory(target: Target, item: Any, executor: Executor) -> dict[str, np.ndarray]:
    values, stream, count = item
    paths = dict[str, np.ndarray]()
    for number, (member, own, series) in enumerate(members(target.data)):
        pipeline = target.pipeline(values, executor, member)
        assert pipeline
        pipeline = unsummarised(pipeline).device("cpu")  # a GPU keeps no paths
        if not isinstance(pipeline.plan.smoother, BackwardSimulation):
            pipeline = pipeline.smoother("stored-path", marginals=False)
        plan = pipeline.stream(*stream, *own).plan
        with contextlib.closing(executor.team(plan.blocks)) as team:
            team.start(start_run, plan, series)
            paths |= {f"{number} {each.dtype} {name}": each for name, each in team.call("apply", _path, count).items()}
    return paths
