import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.errors import ModelError, OptionError, UnknownNameError
from support.walk import Walk, Y


@attrs.frozen
class Inner:
    tau2: float = attrs.field(default=4.0, validator=attrs.validators.gt(0), converter=float)
    coefficients: tuple = (0.1, 0.2, 0.3)
    tau: float = attrs.field(init=False)

    @tau.default
    def _root(self):
        return np.sqrt(self.tau2)


@attrs.frozen
class Outer:
    trend: Inner = Inner()
    kind: str = "normal"


@attrs.frozen
class Tabled(Walk):
    table: np.ndarray = attrs.Factory(lambda: np.arange(5.0))

    def observation(self, x, step):
        return Normal(x["x"] + self.table[step.t - 1], 1)


def test_paths_name_every_number():
    assert smc.parameters(Outer()) == {"trend.tau2": 4} | {f"trend.coefficients[{i}]": (i + 1) / 10 for i in range(3)}


def test_binding_recomputes_derived_fields():
    bound = smc.bind(Outer(), {"trend.tau2": 9, "trend.coefficients[2]": -1.0})
    assert (bound.trend.tau, bound.trend.coefficients) == (3, (0.1, 0.2, -1.0))
    assert smc.lookup(bound, "trend.coefficients[2]") == -1


def test_validators_see_scalars_only():
    with pytest.raises(OptionError, match=r"trend\.tau2=-1"):
        smc.bind(Outer(), {"trend.tau2": -1})
    once = smc.bind(Outer(), {"trend.tau2": np.array([4.0, 9.0])})
    twice = smc.bind(once, {"trend.coefficients[0]": 0.5})
    assert once.trend.tau.tolist() == twice.trend.tau.tolist() == [2, 3]


@pytest.mark.parametrize("path", ["trend.tau", "trend.tua2", "trend.coefficients[3]", "tau2"])
def test_an_unknown_path_gets_the_nearest(path):
    with pytest.raises(UnknownNameError, match=r"Did you mean 'trend\."):
        smc.bind(Outer(), {path: 1.0})


def test_a_table_is_compared_by_its_contents():
    assert Tabled() == Tabled()
    assert hash(Tabled()) == hash(Tabled())
    assert Tabled() != Tabled(table=np.ones(5))
    assert smc.Pipeline(Tabled()) == smc.Pipeline(Tabled())


def test_a_new_table_changes_the_run():
    pipeline = smc.Pipeline(Tabled()).seed(1)
    plain = smc.Pipeline(Walk()).seed(1).log_likelihood(Y)
    assert pipeline.set(table=np.zeros(5)).log_likelihood(Y) == pytest.approx(plain, rel=1e-12)
    assert pipeline.log_likelihood(Y + np.arange(5.0)) == pytest.approx(plain, rel=1e-12)


def test_stack_and_matrix_mix_constants_and_particles():
    each = np.array([1.0, 2.0, 3.0])
    assert smc.stack([1, 2]).shape == (2, 1)
    assert smc.stack([each, 7]).tolist() == [[1, 2, 3], [7, 7, 7]]
    assert smc.matrix([[1, 2], [3, 4]]).shape == (2, 2)
    varying = smc.matrix([[each, 1], [0, 2]])
    assert smc.matvec(varying, smc.stack([10, each])).tolist() == [[11, 22, 33], [2, 4, 6]]
    for wrong in (
        lambda: smc.stack([each, each[:2]]),
        lambda: smc.matrix([[1], [1, 2]]),
        lambda: smc.stack([]),
    ):
        with pytest.raises(ModelError):
            wrong()
