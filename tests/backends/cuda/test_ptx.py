"""NVIDIA's own assembler takes the code that a card would be given."""

import re
import subprocess
from importlib import metadata

import numpy as np
import pytest
from scipy import special

import smcframe as smc
import smcframe_models
from smcframe import distributions as d
from smcframe.backends.cuda import threads
from smcframe.backends.cuda.backend import CudaBackend
from smcframe.backends.cuda.functions import OF_FLOATS
from support import cards
from support.compiling import toy
from support.model_zoo import library_case


class Written(BaseException):
    pass


@pytest.fixture
def assembled(monkeypatch, tmp_path):
    """Gives the PTX of the first kernel with steps that a call needs, and what `ptxas` says of it."""
    try:
        (ptxas,) = [each.locate() for each in metadata.files("nvidia-cuda-nvcc-cu12") if each.name == "ptxas"]
    except metadata.PackageNotFoundError:
        pytest.skip("ptxas, of the package nvidia-cuda-nvcc-cu12, is not installed")
    host = cards.use_host(monkeypatch)
    monkeypatch.setattr(CudaBackend, "first_cloud", lambda *_: None)  # its kernel has x0 alone

    def kernel(*told):
        raise Written(threads.ptx(*told))

    def assemble(call, *options):
        monkeypatch.setattr(host, "kernel", kernel)
        with pytest.raises(Written) as caught:
            call()
        (tmp_path / "kernel.ptx").write_bytes(caught.value.args[0])
        done = subprocess.run([ptxas, *options, "kernel.ptx"], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
        code = caught.value.args[0].decode()
        # The assembler may fuse a product and a sum that name no rounding, and the result would not be the CPU's.
        assert not re.search(r"\b(add|sub|mul)\.f64|approx|\.extern \.func", code)
        return code, done.stderr

    return assemble


def many(model, y):
    return lambda: smc.inference.replicate(smc.Pipeline(model).particles(100).seed(1).device("cuda"), y, n=2)


@pytest.mark.parametrize("name", smcframe_models._MODELS)
def test_library_models(assembled, name):
    code, _ = assembled(many(*library_case(name)), "-O0", "-arch=sm_70")
    assert "cvt.rmi.f64" in code  # the floor of resampling, which a kernel of x0 alone lacks


def test_every_function_and_sampler(assembled):
    def transition(x, step):
        ufuncs = [getattr(np, name, None) or getattr(special, name) for name in OF_FLOATS]
        values = [ufunc(*[0.5 + np.tanh(x["a"]) / 3 + (ufunc is np.arccosh)] * ufunc.nin) for ufunc in ufuncs]
        laws = d.Gamma(2.0, 1.0), d.Poisson(3.0), d.Binomial(9, 0.4), d.VonMises(0.0, 1.0)
        k = (x["k"] ** 3 // 2 + np.left_shift(x["k"], x["k"]) + np.right_shift(9, x["k"])) % 3
        return {"a": sum(values) / 100 + sum(step.draw(law) for law in laws), "k": k}

    code, _ = assembled(many(toy(transition), [1.0]), "-O0", "-arch=sm_70")
    assert "stdtrit" in code and "draw_binomial" in code


def test_the_kernel_with_summaries_fits_twice_on_a_multiprocessor(assembled):
    pipeline = smc.Pipeline("stochastic-volatility").particles(100).device("cuda")
    code, said = assembled(lambda: pipeline.run([1.0]), "-v", "-arch=sm_90")
    assert "shfl.sync" in code and "atom" in code
    assert 2 * threads.THREADS * int(re.search(r"Used (\d+) registers", said)[1]) <= 65_536
