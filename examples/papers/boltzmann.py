"""Boltzmann machine relaxations against enumeration (Graham 2018, section 5.6.1, figure 5.2).

Each relaxation is a mixture of 2^units Gaussians. Times include fitting the base. `evidence` gives
no draws, so AIS appears only for log Z.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from report import header, parser, processor_seconds, row
from torch import Tensor
from torch.nn.functional import softplus

import dgm_infer as dgm

CHAINS, ROWS_AT_ONCE = 64, 64
METHODS: list[Any] = [dgm.AIS, dgm.SimulatedTempering, dgm.GibbsTempering, dgm.TemperedHMC]


class Machine(NamedTuple):
    """A relaxation with its exact log normalising constant, mean and covariance."""

    density: dgm.Density
    log_z: float
    mean: Tensor
    covariance: Tensor


def machine(units: int, seed: int) -> Machine:
    """Weights with eigenvalues near ±6, and the least even diagonal that makes them positive."""
    rng = torch.Generator().manual_seed(seed)
    normals = torch.randn(units + 2, units, generator=rng, dtype=torch.float64)
    axes, bias = torch.linalg.qr(normals[2:]).Q, normals[0] / 10
    weights = (axes * 6 * (2 * normals[1]).tanh() @ axes.T).fill_diagonal_(0)
    values, vectors = torch.linalg.eigh(weights)
    rows = (vectors * (values - values[0]).sqrt())[:, 1:]

    def log_prob(x: Tensor) -> Tensor:
        field = x @ rows.T + bias
        return (softplus(2 * field) - field).sum(-1) - (x * x).sum(-1) / 2

    # Every state is a pair of halves, so sums over them are products of two small tables.
    half = units // 2
    signs = [
        2.0 * (torch.arange(2**n)[:, None] >> torch.arange(n) & 1).double() - 1
        for n in (half, units - half)
    ]
    a, b = signs[0] @ rows[:half], signs[1] @ rows[half:]
    own = [
        (c * c).sum(-1) / 2 + s @ k
        for c, s, k in zip((a, b), signs, (bias[:half], bias[half:]), strict=True)
    ]
    # For each first half: the log of its total weight, and the second half's mean given it.
    # These are filled in place. Small results kept between large tables would fragment the heap.
    log_left, given = torch.empty_like(own[0]), torch.empty_like(a)
    log_right = torch.full_like(own[1], -math.inf)
    for first in range(0, len(a), ROWS_AT_ONCE):
        part = slice(first, first + ROWS_AT_ONCE)
        log_weights = torch.addmm(own[1], a[part], b.T).add_(own[0][part, None])
        largest = log_weights.max()
        weights = log_weights.sub_(largest).exp_()
        log_left[part] = weights.sum(1).log() + largest
        given[part] = weights @ b / weights.sum(1, keepdim=True)
        log_right = log_right.logaddexp(weights.sum(0).log() + largest)
    left, right = log_left.softmax(0), log_right.softmax(0)
    cross = a.T * left @ given
    mean = left @ a + right @ b
    square = a.T * left @ a + b.T * right @ b + cross + cross.T + torch.eye(units - 1)
    log_z = float(log_right.logsumexp(0)) + (units - 1) / 2 * math.log(2 * math.pi)
    return Machine(dgm.Density(log_prob, units - 1), log_z, mean, square - mean.outer(mean))


def errors(exact: Machine, method: Any, length: int, seed: int) -> list[float]:
    """Seconds, and the squared errors of log Z, of the mean and of the covariance."""
    common: dict[str, Any] = {"chains": CHAINS, "seed": seed, "progress": False}
    if method is dgm.AIS:
        settings = dgm.AIS(temperatures=length)
    else:
        settings, common = method(), common | {"draws": length, "warmup": 60}
    begin = processor_seconds()
    log_z = dgm.evidence(exact.density, settings, **common).log_z
    found = [processor_seconds() - begin, (log_z - exact.log_z) ** 2]
    if method is dgm.AIS:
        return [*found, math.nan, math.nan]
    x, weights = (
        each.flatten(0, 1) for each in dgm.sample(exact.density, settings, **common).weighted("x")
    )
    gaps = weights @ x - exact.mean, x.T.cov(correction=0, aweights=weights) - exact.covariance
    return [*found, *(float(gap.square().mean()) for gap in gaps)]


def main() -> None:
    options = parser(__doc__, "boltzmann.png").parse_args()
    units, count, lengths = (12, 2, (300,)) if options.quick else (30, 10, (100, 1000))
    machines = [machine(units, seed) for seed in range(count)]
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)  # The errors are measured.
    figure = Figure(figsize=(9, 3), layout="constrained")
    panels, names = figure.subplots(1, 3), ("log Z", "the mean", "the covariance")
    header("Method", "Seconds", *(f"RMSE of {name}" for name in names))
    for method in METHODS:
        table = torch.tensor(
            [[errors(m, method, n, k) for k, m in enumerate(machines)] for n in lengths]
        ).mean(1)
        seconds, rmse = table[:, 0], table[:, 1:].sqrt()
        cells = ("" if each.isnan() else f"{each:.3f}" for each in rmse[-1])
        row(method.__name__, f"{seconds[-1]:.1f}", *cells)
        for axes, name, curve in zip(panels, names, rmse.T, strict=True):
            axes.semilogy(seconds, curve, "o-", label=method.__name__)
            axes.set(xlabel="seconds", title=f"RMSE of {name}")
    panels[0].legend(fontsize=8)
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
