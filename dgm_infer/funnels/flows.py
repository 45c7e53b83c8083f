"""Find the inputs that set the scale of others, and an affine flow that carries those along.

A flow with velocity `f` changes the log density at the rate `div f - f · ∇E`. The flow that moves
the scale and makes that rate smallest, by least squares, is the model's non-centred direction.
"""

import torch
from torch import Tensor

LEAST_SLOPE = 0.08  # The change in the log of the gradient's size, for one sd of a scale.
LEAST_PERSISTENCE = 0.5  # The autocorrelation from which a scale counts as slow.
MOST_FLOWS = 4
LEAST_GAIN = 1.5  # Over the best translation, in how far the scale can move.
TOLERANCE = 0.2  # Within which a fitted flow is taken to be one of simpler form.
MOVES, LENGTHS = 12, (0.5, 1.0, 1.5)  # Moves are tabulated for each flow and length, in turn.


def scale_inputs(positions: Tensor, stiffness: Tensor, must_be_slow: bool) -> list[list[int]]:
    """Each problem's likely scales, from `positions` `(problem, iteration, chain, d)`."""
    centred = positions - positions.mean((1, 2), keepdim=True)
    standard = centred / centred.square().mean((1, 2), keepdim=True).sqrt()
    slopes = (standard * stiffness[..., None]).mean((1, 2)).abs().nan_to_num(0.0)
    if must_be_slow:
        slopes *= (standard[:, 1:] * standard[:, :-1]).mean((1, 2)) > LEAST_PERSISTENCE
    values, indices = slopes.topk(min(MOST_FLOWS, slopes.shape[1]))
    return [
        each[strong].tolist() for each, strong in zip(indices, values > LEAST_SLOPE, strict=True)
    ]


def fit_flow(positions: Tensor, gradients: Tensor, stiffness: Tensor, scale: int) -> Tensor | None:
    """The generator `G` of `[x, 1] ↦ [x, 1] exp(t G)`, for a good move at `t = 1`; or `None`.

    Each input's velocity depends on that input, and on the one that it follows most closely in the
    neck, as a group's effect follows the mean of all. The points are `(n, d)`.
    """
    size = positions.shape[1]
    mean, sd = positions.mean(0), positions.std(0)
    x, g = (positions - mean) / sd, gradients * sd
    narrowness = x[:, scale] * (x[:, scale] @ stiffness).sign()
    neck = x[narrowness >= narrowness.quantile(0.75)]
    likeness = torch.corrcoef(neck.T).abs().fill_diagonal_(0.0)
    likeness[:, scale] = 0.0
    leaders = likeness.nan_to_num(0.0).argmax(1)
    inputs = torch.arange(size, device="cpu")
    is_led = (inputs != scale) & (leaders != scale) & (leaders != inputs)
    rates = torch.cat([g * (inputs != scale), g * x - 1, g * x[:, leaders] * is_led], dim=1)
    if not rates.isfinite().all():
        return None
    solution, error = _least_squares(rates, -g[:, scale])
    if LEAST_GAIN * error > _least_squares(rates[:, :size], -g[:, scale])[1]:
        return None
    basis = _following_exactly(solution, leaders, mean, sd)
    restricted, restricted_error = _least_squares(rates @ basis, -g[:, scale])
    if restricted_error < (1 + TOLERANCE) * error:
        solution = basis @ restricted
    shifts, own, led = solution.split(size)
    generator = x.new_zeros(size + 1, size + 1)
    generator[leaders, inputs] = led
    generator[inputs, inputs] += own
    generator[size, :size] = shifts + (inputs == scale)
    to_inputs = torch.block_diag(sd.diag(), x.new_ones(1, 1))
    to_inputs[size, :size] = mean
    return torch.linalg.solve(to_inputs, generator @ to_inputs) * 1.5 / max(error, 1.0)


def _following_exactly(solution: Tensor, leaders: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """A basis for flows like `solution`, in which inputs that close on their leaders do so exactly.

    Otherwise the error of the fit would bar the part of the neck that is narrower than any seen.
    """
    size = len(leaders)
    _, own, led = solution.split(size)
    is_follower = (own + led * sd / sd[leaders]).abs() < TOLERANCE * (own.abs() - TOLERANCE)
    is_free = ~is_follower
    is_free[leaders[is_follower]] = False
    parts = (mean - mean[leaders]) / sd, torch.ones_like(sd), -sd[leaders] / sd
    differences = torch.cat([each.diag() for each in parts])[:, is_follower]
    return torch.cat([differences, torch.ones_like(solution).diag()[:, is_free.repeat(3)]], dim=1)


def tabulated(generators: list[Tensor]) -> Tensor:
    """The maps `(MOVES, 2, d + 1, d + 1)` of each flow and length, forwards and backwards."""
    flows = [length * each for length in LENGTHS for each in generators]
    times = torch.stack([flows[k % len(flows)] for k in range(MOVES)])
    return torch.linalg.matrix_exp(torch.stack([times, -times], dim=1))


def _least_squares(columns: Tensor, wanted: Tensor) -> tuple[Tensor, float]:
    """The coefficients, and the root mean square error that they would have on new rows."""
    count, size = columns.shape
    norms = columns.norm(dim=0).clamp(min=1e-100)
    unit = columns / norms
    gram = unit.T @ unit + 1e-10 * torch.eye(size, dtype=unit.dtype, device="cpu")
    solution = torch.linalg.solve(gram, unit.T @ wanted) / norms
    error = float((columns @ solution - wanted).square().mean().sqrt())
    return solution, error * count / max(count - size, 1)
