"""The step for a posterior with a stiff region."""

import torch
from exact import assert_mean, quietly

import dgm_infer as dgm
from dgm_infer.adaptation.sticking import MOST_WEIGHT, rejection_weights


def test_only_rejections_that_keep_to_the_same_chains_count_for_more():
    noise = torch.rand(30, 3, 200, generator=torch.Generator().manual_seed(0))
    chances = torch.full((30, 3, 200), 0.13)
    chances[:, 1] = torch.where(torch.arange(200) < 20, 0.9, 0.045)
    chances[:, 2] = torch.linspace(0.5, 0.0, 30)[:, None]  # A step that is still being tuned.
    weights = rejection_weights(list((noise > chances).float().flatten(1)), 3)
    assert weights.flatten().tolist() == [1.0, MOST_WEIGHT, 1.0]


def test_one_iteration_or_one_chain_shows_nothing():
    assert rejection_weights([torch.rand(8)], 2).tolist() == [[1.0], [1.0]]
    assert rejection_weights(list(torch.rand(9, 1)), 1).tolist() == [[1.0]]


def test_a_stiff_tail_is_given_a_smaller_step_and_its_right_mass():
    def log_sd(x):
        return -1.2 * torch.sigmoid(6 * (x - 1.5))

    def log_prob(x):  # Its first entry is standard normal, and past 1.5 the second is narrow.
        first, second = x[..., 0], x[..., 1]
        return -(
            x[..., 2:].square().sum(-1) + first**2 + (second / log_sd(first).exp()) ** 2
        ) / 2 - log_sd(first)

    result = quietly(dgm.Density(log_prob, 6), chains=256, draws=300)
    assert result.stats["acceptance_rate"].mean() > 0.9
    tail = torch.special.ndtr(torch.tensor([-1.5], dtype=torch.float64))
    assert_mean((result["x"][..., :1] > 1.5).double(), tail)
