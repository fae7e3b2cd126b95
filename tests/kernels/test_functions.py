"""The vector versions of the elementary functions, against NumPy's."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from sldg_fd.kernels import compiler, processor


@pytest.mark.parametrize("without", [(), ("avx512f",)], ids=["native", "narrower"])
def test_exp_and_log(without, monkeypatch):
    flags = tuple(f"-mno-{name}" for name in without if name in processor.features())
    monkeypatch.setattr(compiler, "_FLAGS", compiler._FLAGS + flags)
    uniform = np.random.default_rng(0).uniform(-1, 1, 4000)
    special = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e4, -1e4]
    x = np.r_[700 * uniform, np.exp(700 * uniform), 1 + uniform**9, 1 + uniform / 2, special]
    found = np.zeros((2, len(x)))
    source = Path(__file__).with_name("functions.c")
    compiler.Kernels(source, MPI.COMM_SELF, len(x), header=source.with_suffix(".h")).apply(x, found)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [np.exp(x), np.log(x)], rtol=1e-15)
