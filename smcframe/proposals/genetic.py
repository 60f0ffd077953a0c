"""The genetic algorithm filter (Higuchi, 1997): crossover and mutation take the place of the system noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud, Parents
from smcframe.engine.interfaces import Context, Interaction, Proposal, Stages, derived_field, holding
from smcframe.engine.weights import Weights, weigh
from smcframe.errors import OptionError, PluginError, UnsupportedError, warn
from smcframe.model.rng import Batch
from smcframe.model.signature import NEW, visible
from smcframe.proposals import coding_checks, operators
from smcframe.proposals.genes import MOST_BITS, Bounds, Gene, as_bounds, as_rates, genes_of
from smcframe.proposals.operators import kernels
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import whole

if TYPE_CHECKING:
    from smcframe.engine.interfaces import Smoother
    from smcframe.graph import Structure


def _bits(given: Any) -> int:
    if whole("bits", given, 2) > MOST_BITS:
        raise OptionError(f"bits is {given!r}: give {MOST_BITS} at most.")
    return int(given)


def _is_function(_: object, field: attrs.Attribute, value: Any) -> None:
    if not callable(value):
        raise OptionError(f"{field.name} is {value!r}: give a function, as in smcframe.proposals.operators.")


@loads_old_pickles()
@attrs.frozen
class Genetic(Proposal):
    """Grows each particle with no noise, codes it, crosses it with a mate and mutates it.

    Its likelihood is that of a model with these operators for its system noise. Pairing needs the whole
    population, so every worker gathers the codes, which does not scale over machines.

    Attributes:
        bounds: The range that is coded, `(low, high)`, or a mapping of them by component.
        crossover: The chance that a pair is crossed in a component, or a mapping of them.
        mutation: The chance that a particle mutates in a component, or a mapping of them.
        bits: The length of a component's code.
    """

    bounds: Bounds | dict[str, Bounds] = attrs.field(converter=as_bounds, hash=False)
    crossover: float | dict[str, float] = attrs.field(default=0.05, converter=as_rates("crossover"), hash=False)  # type: ignore[misc]
    mutation: float | dict[str, float] = attrs.field(default=0.15, converter=as_rates("mutation"), hash=False)  # type: ignore[misc]
    bits: int = attrs.field(default=8, converter=_bits)
    grow: Callable[..., Arrays] = attrs.field(default=operators.noise_free_growth, validator=_is_function)
    cross: Callable[..., Any] = attrs.field(default=operators.one_point_crossover, validator=_is_function)
    mutate: Callable[..., Any] = attrs.field(default=operators.one_bit_mutation, validator=_is_function)
    _genes: tuple[Gene, ...] = derived_field()
    _structure: Structure = derived_field()
    _table: np.ndarray | None = derived_field()
    resamples_always = _is_blind = True
    expected_failures: ClassVar[dict[str, str]] = dict.fromkeys(
        ("unbiased", "converges"), "its operators take the place of the model's system noise"
    )

    def prepare(self, context: Context) -> Proposal:
        from smcframe.proposals.linearity import first_moment, structure_for

        if "rng" in context.dynamics.signature.uses:  # growth may have to refuse it
            x = context.dynamics.initial(context.series.moment(0), Batch(context.randomness, 0, 1))
            self.grow(x, first_moment(context), context)
        genes = genes_of(context, self.bounds, self.crossover, self.mutation)
        return holding(self, _genes=genes, _structure=structure_for(context), _table=self._tabulated(genes, context))

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        if not smoother.follows_ancestry:
            raise UnsupportedError(
                f"{type(smoother).__name__} rests on the model's system noise, which genetic replaces: use the "
                'smoother "fixed-lag", "stored-path" or "fixed-point".'
            )
        return smoother

    def footprint(self, context: Context) -> float:
        return (len(self._genes) + 2) * context.share.communicator.size

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        """Growth alone, which is all that a particle can do by itself."""
        new = self._grown(x, moment, batch, context)
        return new, context.dynamics.log_likelihood(new, moment, batch)

    def stages(self, context: Context) -> Stages | None:
        if self._table is None or self.grow is not operators.noise_free_growth:
            return None
        words = (len(self._genes) + 4) * context.share.total + 2
        return Stages(
            move=self._grown, interaction=Interaction(kernels.emit_generation, self._table, words, self._finish)
        )

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        share = context.share
        grow, finish = (
            context.function_of(self, "move") or self._grown,
            context.function_of(self, "finish") or self._finish,
        )

        def finish_block(part: slice, batch: Batch) -> Arrays:
            new = {NEW + name: array[..., part] for name, array in grown.items()}
            arrays = finish(parents.part(part) | new, moment, batch, context)
            return arrays | {"": parents.weighted(arrays[""], part)}

        grown = share.map(lambda part, batch: grow(parents.part(part), moment, batch, context), context.randomness)
        grown = {name: array.copy() for name, array in grown.items()}
        codes = self._bred(
            share.whole(np.array([self._encoded(gene, grown) for gene in self._genes])), moment.t, context
        )
        for row, gene in zip(share.own(codes), self._genes, strict=True):
            values = kernels.decode(row, *gene.bounds, self.bits)
            gene.of(grown)[:] = np.rint(values) if gene.integer else values
        arrays = share.map(finish_block, context.randomness)
        return arrays, weigh(arrays.pop(""), share)

    def notes(self, cloud: Cloud, context: Context) -> dict[str, Any]:
        return coding_checks.notes(self._genes, self.bits, cloud, context)

    def review(self, result: Any) -> None:
        for message in coding_checks.faults(self._genes, self.bits, result):
            warn(message)

    def _grown(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        names = context.dynamics.signature.components
        if self.grow is operators.noise_free_growth:
            return x | visible(self._structure.noise_free(x, moment, context.dynamics))
        new = self.grow(x, moment, context)
        if not (
            isinstance(new, dict)
            and all(np.shape(new.get(name, ())) == x[name].shape and np.isfinite(new[name]).all() for name in names)
        ):
            raise PluginError(
                f"grow must give finite arrays of the names and shapes that it got, and did not at {moment}."
            )
        return x | {name: np.asarray(new[name], x[name].dtype) for name in names}

    def _encoded(self, gene: Gene, x: Arrays) -> np.ndarray:
        return kernels.encode(np.array(gene.of(x), np.float64), *gene.bounds, self.bits)

    def _bred(self, codes: np.ndarray, t: int, context: Context) -> np.ndarray:
        """The whole population after crossover and mutation. A child keeps its parent's place, and so its history."""
        if self._table is not None:
            kernels.breed(self._table, codes, context.randomness.key("resample"), t)
            return codes
        rng = context.randomness.generator("genetic", t)
        pairs = kernels.pair(codes, rng.permutation(codes.shape[1]))
        codes = codes.copy()
        for row, gene in zip(codes, self._genes, strict=True):
            mates = pairs[:, rng.random(pairs.shape[1]) < gene.crossover]
            row[mates] = self._checked_codes(
                "cross", self.cross(row[mates[0]], row[mates[1]], self.bits, rng), mates.shape
            )
            mutants = np.flatnonzero(rng.random(len(row)) < gene.mutation)
            row[mutants] = self._checked_codes("mutate", self.mutate(row[mutants], self.bits, rng), mutants.shape)
        return codes

    def _checked_codes(self, operator: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            codes = np.asarray(given)
        except ValueError:  # two children of unlike lengths
            codes = np.empty(len(given), object)
        if codes.shape != shape or (codes.size and (codes.dtype.kind not in "iu" or np.any(codes >> self.bits))):
            raise PluginError(
                f"{operator} gave {codes.dtype} of shape {codes.shape}: return integers from 0 to "
                f"{2**self.bits - 1}, of shape {shape}."
            )
        return codes

    def _finish(self, both: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        """From the parents and their bred offspring: the offspring's arrays and log-weights."""
        dynamics, transition = context.dynamics, self._structure.transition
        x = {name: both[name] for name in dynamics.signature.carried}
        new = {name: both[NEW + name] for name in dynamics.signature.components}
        # A component that is worked out from a new value, as a position from a velocity, follows its change.
        following = [name for name, law in transition.laws.items() if law.kind == "deterministic" and law.given]
        if following and dynamics.substeps(moment) == 1:
            worked_out = transition.distributions(new, x, moment, dynamics)
            new |= {name: worked_out[name].astype(new[name].dtype) for name in following}
        new = dynamics.carry(new, x, moment, batch)
        return new | {"": dynamics.log_likelihood(new, moment, batch)}

    def _tabulated(self, genes: tuple[Gene, ...], context: Context) -> np.ndarray | None:
        """What the kernels are told, if the operators are ones that they have."""
        creeps = self.mutate is operators.creep_mutation
        if self.cross is not operators.one_point_crossover or not (creeps or self.mutate is operators.one_bit_mutation):
            return None
        rows = [name for name, form in context.dynamics.signature.carried.items() for _ in range(form.width)]
        table: list[float] = [len(genes), self.bits, creeps]
        for gene in genes:
            table += (
                rows.index(gene.component) + (gene.row or 0),
                gene.integer,
                *gene.bounds,
                gene.crossover,
                gene.mutation,
            )
        return np.array(table, np.float64)
