"""The rule, the mixer and the prox of docs/contributing/design.md work, on both paths of the step."""

import re

import pytest
import torch
from scipy.optimize import lsq_linear

from tests.cases import agents_at, error, least_squares, lipschitz, pooled, train
from tests.launch import ROOT
from torchnids import NIDSOptimizer, solve
from torchnids.methods.table import RULES
from torchnids.mixing.options import MixingOptions
from torchnids.problems import LeastSquares

A, B = least_squares(6, m=20, p=4)


@pytest.fixture
def examples():
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "contributing/design.md").read_text(), re.DOTALL
    ):
        exec(block, names)
    yield names
    del RULES["diffusion"]


def test_the_rule_is_exact_diffusion(examples):
    common = {"lr": 0.01, "max_iter": 30, "tol": 0}
    ours, built_in = (
        solve(LeastSquares(A, B), method=name, **common) for name in ("diffusion", "exact-diffusion")
    )
    assert torch.allclose(ours.x, built_in.x, atol=1e-13, rtol=0)


def test_the_mixer_needs_no_copy_of_itself_for_the_compiled_step(examples, monkeypatch):
    monkeypatch.setattr(MixingOptions, "stack", lambda self, base, tree: examples["Resting"](base))
    early = []
    for fused in (True, False):
        agents = agents_at(torch.zeros(6, 4, dtype=torch.float64))
        optimizer = NIDSOptimizer(agents, 0.5 / lipschitz(A), momentum=0.3, fused=fused)
        early.append(train(optimizer, agents, A, B, 9).clone())
        assert optimizer.rounds == 5 and (optimizer._gossip.state.layout.pipeline.fused is not None) == fused
        assert error(train(optimizer, agents, A, B, 400), pooled(A, B)) < 1e-8
    assert torch.allclose(*early, atol=1e-13, rtol=0)


def test_the_prox_gives_the_bounded_optimum(examples):
    expected = lsq_linear(A.flatten(0, 1).numpy(), B.flatten().numpy(), (-torch.inf, 0.45), method="bvls").x
    assert (expected == 0.45).any()
    assert error(solve(LeastSquares(A, B, examples["AtMost"](0.45))).x, torch.from_numpy(expected)) < 1e-8
