"""What the scripts share: their options, and the writing of figures and tables."""

import argparse
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from PIL import Image

import smcframe as smc

SIZES = ("small", "pages", "paper")


class Example:
    """One run of a script, with the options of its command line."""

    def __init__(self, description, takes_data=True):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--size", choices=SIZES, default="pages", help="pages is paper, but for the longest jobs")
        parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures and tables")
        parser.add_argument("--seed", type=int, default=1, help="that of the particles; the series stays the same")
        parser.add_argument("--executor", default="serial", help="threads, multiprocessing or mpi")
        if takes_data:
            parser.add_argument("--data", type=Path, help="a file with your series, in place of the script's own")
            parser.add_argument("--column", help="its column, if there are several")
        self.options, self.name, self._refuse = parser.parse_args(), Path(sys.argv[0]).stem, parser.error
        if takes_data and self.options.column and not self.options.data:
            self._refuse("--column names a column of the file: give --data too.")

    def size(self, *, small, paper, pages=None):
        return {"small": small, "pages": paper if pages is None else pages, "paper": paper}[self.options.size]

    def data(self, recipe, positive=False):
        """The series, and its true components by name. Those of a user's file are not known."""
        if self.options.data is None:
            return recipe()
        try:
            frame = smc.read(self.options.data, self.options.column)
        except smc.SmcError as error:
            self._refuse(str(error))
        if frame.shape[1] != 1:
            self._refuse(f"{self.options.data} has the columns {', '.join(frame)}: choose one with --column.")
        if positive and (frame <= 0).any(axis=None):
            self._refuse(f"This example takes logarithms, so every value in {self.options.data} must be positive.")
        return frame.iloc[:, 0], {}

    def several(self, recipe, count):
        """As `data`, for the seeds 1 to `count`, by seed. A user's file is the only series."""
        if self.options.data is not None:
            return {1: self.data(recipe)}
        return {seed: recipe(seed) for seed in range(1, count + 1)}

    def pipeline(self, model, particles):
        """The papers resample at every step. A small run is over before compiling would pay."""
        pipeline = smc.Pipeline(model).particles(particles).seed(self.options.seed).resample_below(1)
        return pipeline.executor(self.options.executor).compile(self.options.size != "small")

    def table(self, rows, part=""):
        """Prints and saves a list of rows, each a mapping. Returns them as a frame, indexed by the first column."""
        frame = pd.DataFrame(rows)
        if self._writes():
            text = frame.astype(object).map(_cell)
            print(text.to_string(index=False), end="\n\n")
            text.to_csv(self._path(part, "csv"), index=False, lineterminator="\n")
        return frame.set_index(frame.columns[0])

    def grids(self, searches):
        """Tabulates the ends of each grid beside its estimate. `searches` maps labels to (axes, best point)."""
        rows = [
            {"search": label, "parameter": name, "from": min(values), "to": max(values), "estimate": best[name]}
            | {"at an edge": "no" if min(values) < best[name] < max(values) else "yes"}
            for label, (axes, best) in searches.items()
            for name, values in axes.items()
        ]
        return self.table(rows, "grid")

    def save(self, figure, part=""):
        if self._writes():
            for ax in figure.axes:
                if not ax.get_xticklabels():
                    ax.set_xlabel("")
            picture = io.BytesIO()
            figure.savefig(picture, dpi=90)
            few_colours = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            few_colours.save(path := self._path(part, "png"), optimize=True)
            print(f"Wrote {path}")
        pyplot.close(figure)

    def _writes(self):
        """Under MPI every rank runs the script, and has every result."""
        if self.options.executor != "mpi":
            return True
        from mpi4py import MPI

        return MPI.COMM_WORLD.rank == 0

    def _path(self, part, extension):
        self.options.out.mkdir(parents=True, exist_ok=True)
        return self.options.out / f"{self.name}{'_' * bool(part)}{part}.{extension}"


def _cell(value):
    if isinstance(value, str) or pd.isna(value):
        return "" if pd.isna(value) else value
    if value == round(value) or abs(value) >= 20_000:
        return f"{value:,.0f}"
    return f"{value:,.2f}" if abs(value) >= 10 else f"{value:#.3g}"


def panels(rows, columns=1, height=2.2, **options):
    return pyplot.subplots(rows, columns, figsize=(9.5, 0.4 + height * rows), layout="constrained", **options)


def title(ax, text, legend=False):
    """Replaces a panel's title. A legend, if wanted, goes beside it."""
    ax.set_title(text, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, fontsize="small", borderaxespad=0)
    elif ax.get_legend():
        ax.get_legend().remove()


def curve(ax, values, label=None, color="C0", **style):
    """A line against the steps 1, 2, ... A truth that is not known is None, and is left out."""
    if values is not None:
        ax.plot(np.arange(1, len(values) + 1), np.asarray(values), label=label, color=color, **{"lw": 1.1} | style)


def true_curve(ax, values):
    curve(ax, values, "truth", "black", linestyle="--", lw=0.9, zorder=3)


def points(ax, values, label="data"):
    curve(ax, values, label, "0.55", linestyle="", marker=".", markersize=3)


def distance(estimate, truth):
    """The root mean square difference, or NaN if the truth is not known."""
    return np.nan if truth is None else float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2)))
