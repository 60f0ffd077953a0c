"""The Kalman filter that each particle carries for its conditionally linear components."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Gaussian, Sample
from smcframe.engine.interfaces import Context
from smcframe.engine.weights import Weights
from smcframe.graph import GaussianForm, surrogates
from smcframe.graph.recorder import with_moments
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch
from smcframe.model.signature import visible
from smcframe.proposals import gaussian_algebra as algebra
from smcframe.proposals import linearity
from smcframe.proposals.gaussian_algebra import NOTHING, Conditioned, Seen
from smcframe.proposals.linearity import DerivedValues

ROOT = "~root"
"""Each particle's root of the covariance of its linear components, whose own arrays hold their means."""

_COVARIANCE, _DRAWN = "~covariance", "~drawn."


@attrs.frozen(eq=False)
class LinearPart:
    """All but `sample` and `observed` work on one block, in the form that `Context.map` calls."""

    form: GaussianForm
    dynamics: Dynamics
    _derived: DerivedValues | None
    """None if they must be sorted anew at each step."""
    _logged: list[int]
    """The columns whose logs `form` describes."""

    @classmethod
    def of(cls, context: Context, names: Sequence[str] | None) -> LinearPart:
        """For the named components, or for as many as can be."""
        moment = linearity.first_moment(context)
        dynamics, logged = surrogates.on_log_scale(context.dynamics, moment)
        if names is None:
            form = linearity.largest_linear_form(dynamics, moment)
        else:
            form = linearity.linear_form(dynamics, moment, names)
        derived = DerivedValues.of(form, context.dynamics, moment) if context.summarised else None
        return cls(form, context.dynamics, derived if derived and derived.general else None, logged)

    def initial(self, moment: Moment, batch: Batch) -> Arrays:
        start = self.form.initial(moment, batch)
        root = algebra.root_of_sum(NOTHING, NOTHING, start.root)
        return self._arrays(start.rest, start.mean, root)

    def predict(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        moved = self.form.transition(x, moment, batch)
        return self._arrays(moved.rest, moved.mean, algebra.root_of_sum(moved.jacobian, x[ROOT], moved.root))

    def update(self, x: Arrays, moment: Moment, batch: Batch, look_back: bool = False) -> tuple[Arrays, Conditioned]:
        """Draws all that is not linear from the model, and conditions the linear part on the observation."""
        form, (logged, jacobian) = self.form, self._logged_moment(moment)
        moved, values = form.transition(x, moment, batch), logged.y[form.columns]
        if moment.present:
            seen = Seen.of(form.observation(moved.rest | form.unpack(moved.mean), moment, batch), values)
        else:
            seen = Seen(values[:0], moved.mean[:0], NOTHING, NOTHING)
        found = algebra.condition(x[ROOT], moved.jacobian, moved.root, seen, look_back)
        algebra.check_spread(found, self.dynamics.model, moment, batch)
        new = self._arrays(moved.rest, moved.mean + found.shift, found.root)
        if len(values) < len(moment.y):
            found.log_density += form.other_log_likelihood(new, logged, batch)
        found.log_density += jacobian
        return new, found

    def below(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """Each particle's predicted probability of a value below the observed one, in the linear columns."""
        from scipy.special import ndtr

        ahead = self.predict(x, moment, batch)
        values = self._logged_moment(moment)[0].y[self.form.columns]
        seen = self.form.observation(ahead, moment, batch)
        spread = np.sqrt(np.square(algebra.root_of_sum(seen.jacobian, ahead[ROOT], seen.root)).sum(axis=1))
        return {"": np.broadcast_to(ndtr((values[:, None] - seen.mean) / spread), (len(values), batch.size))}

    def drawn(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """A point from each particle's distribution."""
        return self.at(x, batch.noise("linear part", moment.t).normal((self.form.size,)))

    def at(self, x: Arrays, normals: np.ndarray) -> Arrays:
        """The points that standard normals stand for."""
        points = self.form.unpack(self.form.pack(x) + algebra.applied(x[ROOT], normals))
        return {name: points.get(name, x[name]) for name in self.dynamics.signature.carried}

    def sample(self, x: Arrays, weights: Weights, moment: Moment, context: Context) -> Sample:
        """The components and derived values. Those that are linear have each particle's own covariance."""
        moment = with_moments(self.dynamics, moment)
        derived = self._derived or DerivedValues.of(self.form, self.dynamics, moment)
        made = context.map(lambda *block: self._described(derived, *block), x, moment)
        gaussian = Gaussian((*visible(self.form.rows), *derived.linear), made.pop(_COVARIANCE))
        return Sample(visible(x) | made, weights, gaussian)

    def observed(self, x: Arrays, weights: Weights, moment: Moment, context: Context) -> Sample:
        """The observation. An output that the linear part reaches is a normal distribution for each particle."""
        if self._logged:
            return Sample(context.map(self.dynamics.observe, context.map(self.drawn, x, moment), moment), weights)
        outputs = self.dynamics.signature.outputs
        names = tuple(name for name, output in outputs.items() if output.first in self.form.columns)

        def observe(x: Arrays, moment: Moment, batch: Batch) -> Arrays:
            made = self.dynamics.observe(x, moment, batch) if len(names) < len(outputs) else {}
            seen, first = self.form.observation(x, moment, batch), 0
            for name in names:
                rows = outputs[name].rows
                made[name] = seen.mean[first : first + rows[0]] if rows else seen.mean[first]
                first += rows[0] if rows else 1
            root = algebra.root_of_sum(seen.jacobian, x[ROOT], seen.root)
            return made | {_COVARIANCE: algebra.covariance(root)}

        made = context.map(observe, x, with_moments(self.dynamics, moment))
        covariance = made.pop(_COVARIANCE)
        return Sample(made, weights, Gaussian(names, covariance) if names else None)

    def _described(self, derived: DerivedValues, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        root = x[ROOT]
        # The components come first in the vector, before any hidden copies of them.
        roots = [root[: max(rows.stop for rows in visible(self.form.rows).values())]]
        if derived.linear:
            roots.append(algebra.product(derived.jacobian(x, moment, batch.size), root))
        covariance = {_COVARIANCE: algebra.covariance(np.concatenate(roots))}
        if not derived.other:
            return self.dynamics.derived(x, moment, batch) | covariance
        points = self.drawn(x, moment, batch)
        at_points = self.dynamics.derived(points, moment, batch)
        means = self.dynamics.derived(x, moment, batch) if derived.linear else {}
        # The points give the covariances between linear values and the others.
        drawn = {_DRAWN + name: (points | at_points)[name] for name in (*visible(self.form.rows), *derived.linear)}
        return at_points | {name: means[name] for name in derived.linear} | drawn | covariance

    def _logged_moment(self, moment: Moment) -> tuple[Moment, float]:
        """The moment as `form` sees it, and the log Jacobian of that change."""
        if not self._logged:
            return moment, 0.0
        y, values = moment.y.copy(), moment.y[self._logged]
        y[self._logged] = logs = np.log(np.where(values <= 0, 1.0, values))
        return attrs.evolve(moment, y=y), -np.inf if np.any(values <= 0) else -float(np.nansum(logs))

    def _arrays(self, rest: Arrays, mean: np.ndarray, root: np.ndarray) -> Arrays:
        x = rest | self.form.unpack(mean)
        carried = {name: x[name] for name in self.dynamics.signature.carried}
        return carried | {ROOT: algebra.for_each(root, mean.shape[1])}
