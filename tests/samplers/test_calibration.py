"""Simulation-based calibration (Talts et al. 2018): the truth ranks uniformly among the draws."""

import numpy as np
import pytest
import torch
from exact import quietly, small_network
from scipy import stats

import dgm_infer as dgm

REPLICATES, CHAINS, BINS = 600, 23, 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "outputs", "noise"),
    [(dgm.HMC(), 5, 0.3), (dgm.ConstrainedHMC(), 5, 0.3), (dgm.ConstrainedHMC(), 1, 0.0)],
    ids=["hmc", "constrained", "constrained-exact"],
)
def test_ranks_are_uniform(sampler, outputs, noise):
    network = small_network(3, outputs).requires_grad_(False)
    model = dgm.Decoder(network, 3, noise=noise)
    truths = model.simulate(REPLICATES, seed=0)
    data = truths["x"] + noise * torch.tensor(
        np.random.default_rng(0).normal(size=(REPLICATES, outputs))
    )
    problem = dgm.condition(model, data, batch=True)
    result = quietly(problem, sampler, chains=CHAINS, draws=5, warmup=15, seed=1)
    z = torch.cat([truths["z"][:, None], result["z"][:, :, -1]], dim=1)
    features, gaps = [*z.unbind(-1), z.square().sum(-1)], network(z) - data[:, None]
    if noise:  # Draws from the prior would pass on the latents alone.
        features.append(gaps.square().sum(-1))
    else:
        assert gaps.abs().max() < 1e-8
    for feature in features:
        column = (feature[:, 1:] < feature[:, :1]).sum(1).numpy()
        counts = np.bincount(column * BINS // (CHAINS + 1), minlength=BINS)
        assert stats.chisquare(counts).pvalue > 0.001, counts
