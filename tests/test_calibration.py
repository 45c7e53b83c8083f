"""Simulation-based calibration (Talts et al. 2018): the truth ranks uniformly among the draws."""

import numpy as np
import pytest
import torch
from exact import quietly, small_network
from scipy import stats

import dgm_infer as dgm

REPLICATES, CHAINS, BINS = 120, 23, 6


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
    ranks = []
    for seed, (truth, observed) in enumerate(zip(truths["z"], data, strict=True), start=1):
        problem = dgm.condition(model, observed)
        result = quietly(problem, sampler, chains=CHAINS, draws=5, warmup=15, seed=seed)
        z = torch.cat([truth[None], result["z"][:, -1]])
        features = [*z.T, z.square().sum(-1)]
        if noise:  # Draws from the prior would pass on the latents alone.
            features.append((network(z) - observed).square().sum(-1))
        else:
            assert (network(z) - observed).abs().max() < 1e-8
        ranks.append([int((feature[1:] < feature[0]).sum()) for feature in features])
    for column in np.transpose(ranks):
        counts = np.bincount(column * BINS // (CHAINS + 1), minlength=BINS)
        assert stats.chisquare(counts).pvalue > 0.001, counts
