"""A model as a graph of elementwise operations, and the structure that can be read from it.

Start at `trace`, which calls a model with a `tracer` in place of each array, and so records its `nodes`. The back ends
compile that graph, and `comparison` holds it to the real model.

The parts read it through `structure_of(dynamics, moment)`.
Any moment of the series will do, and the answer is remembered, so
a part may ask at every step. Arrays are the *carried* ones of `Dynamics`, particle axis last. Call the methods
that compute under `np.errstate(all="ignore")`.

`Structure`
    - `initial`, `transition`, `backward`: a `Factorization` each (`backward` is None if the model has none).
    - `observation_depends_on`: the carried arrays that the observation reads.
    - `noise_free(x, moment)`: the transition with every noise at its centre, for any model.
    - `linear_gaussian()`, `linearised(sample_rest=False)`, `conditionally_linear(names)`: a `GaussianForm`,
      or an `UnsupportedError` that names the method and the component at fault.

`Factorization`
    - `laws`: a `Conditional` for each component, with its `kind`, what it `depends_on`, and what it is `given`.
    - `static`: the components that are carried on unchanged.
    - `why_no_density(ignoring=())`: the reason in words, or None if there is a density.
    - `log_density(new, x, moment)`: of the components that are drawn. For `initial`, `x` is `{}`.
    - `distributions(new, x, moment)`: each component's distribution or value, with its draws taken from `new`.

`GaussianForm`
    - `rows`, `size`, `pack(x)`, `unpack(vector)`: the Gaussian components as one `(d, m)` vector.
    - `initial(moment, batch)`, `transition(x, moment, batch)`, `observation(x, moment, batch)`: a `Linearisation`
      about `x`, with `mean (r, m)`, `jacobian (r, d, m)`, `root (r, k, m)`, `cov (r, r, m)` and `rest`. The last
      axis of a matrix has length 1 if it is the same for all particles.
    - `move(x, moment, batch, normals)`: the transition itself, with its k Gaussian noises given.
    - `columns`, `other_log_likelihood(x, moment, batch)`: the data's columns that `observation` covers, and the
      log density of the others.
"""

from smcframe.graph.densities import Conditional, Factorization
from smcframe.graph.gaussian import GaussianForm, Linearisation
from smcframe.graph.structure import Structure, structure_of

__all__ = ["Conditional", "Factorization", "GaussianForm", "Linearisation", "Structure", "structure_of"]
