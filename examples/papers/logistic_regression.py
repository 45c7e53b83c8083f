"""MNIST zeros and ones, by SPSA and by true gradients (Meeds, Leenders & Welling 2015, 6.2).

`--data` is an .npz file with `train_x`, `train_y`, `test_x` and `test_y`. Without it the pictures
are random. The simulator draws a batch of 100, and gives the statistic whose Gaussian kernel at
zero is that batch's estimate of the likelihood.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from report import header, parser, row, timed
from scipy.optimize import minimize
from scipy.special import expit
from torch.distributions import Normal

import dgm_infer as dgm
from dgm_infer.samplers.likelihood_free.stochastic import FRICTION, STEPS, Motion, stochastic_step

SIZE, BATCH, STEP = 2 * 784, 100, 0.03
DIRECTIONS = (10, 100)  # That SPSA averages. The paper has 10.


def load(path: Path | None) -> list[np.ndarray]:
    """Training and test pictures, each times the sign of its class."""
    if path is None:
        return list(np.random.default_rng(0).normal(0.02, 0.3, size=(2, 500, 784)))
    try:
        with np.load(path) as data:
            pairs = [
                (data[f"{part}_x"].reshape(-1, 784), data[f"{part}_y"])
                for part in ("train", "test")
            ]
    except Exception as error:
        raise SystemExit(f"Cannot read {path} ({error}). See --help for what it needs.") from error
    return [x[y < 2] / 255 * (2.0 * y[y < 2, None] - 1) for x, y in pairs]


def loss(theta: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """The mean negative log likelihood, for `theta` `(SIZE, ...)`. Each class has its weights."""
    return np.logaddexp(0, signed @ (theta[:784] - theta[784:])).mean(0)


def slope(theta: np.ndarray, signed: np.ndarray) -> np.ndarray:
    half = expit(signed @ (theta[:784] - theta[784:])) @ signed / len(signed)
    return np.concatenate([half, -half])


def by_true_gradients(dynamics: str, mode: np.ndarray, train: np.ndarray, count: int) -> np.ndarray:
    """The library's own dynamics, on batches' exact gradients."""
    rng, batches = torch.Generator().manual_seed(0), np.random.default_rng(0)
    motion = Motion(torch.randn(1, SIZE, generator=rng).double(), torch.full((1, 1), FRICTION))
    draws, step = [mode], STEPS[dynamics]
    for _ in range(count):
        gradient = draws[-1] + len(train) * slope(
            draws[-1], train[batches.integers(len(train), size=BATCH)]
        )
        force = torch.tensor(gradient[None]) * STEP / step
        move, motion = stochastic_step(dynamics, motion, force, step, 0.0, rng)
        draws.append(draws[-1] + move[0].numpy() * STEP / step)
    return np.array(draws[1:])


def by_spsa(
    dynamics: str, directions: int, mode: np.ndarray, train: np.ndarray, count: int
) -> np.ndarray:
    def simulate(thetas: np.ndarray, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        batches = np.array([rng.integers(len(train), size=BATCH) for rng in rngs])
        if (batches == batches[0]).all():  # The points of one gradient share their seed.
            losses = loss(thetas.T, train[batches[0]])
        else:
            losses = np.array([loss(x, train[k]) for x, k in zip(thetas, batches, strict=True)])
        return np.sqrt(2 * len(train) * losses)

    prior = Normal(torch.zeros(SIZE), 1.0)
    problem = dgm.BlackBox(simulate, prior, 0.0, epsilon=1.0, vectorised=True)
    sampler = dgm.HamiltonianABC(
        dynamics=dynamics, persistent=False, perturbations=directions, step_size=STEP,
        perturbation_size=1e-3,
    )  # fmt: skip
    run = timed(problem, sampler, (), chains=1, draws=count, warmup=0, init=mode)
    return run.result["theta"][0].numpy()


def main() -> None:
    arguments = parser(__doc__, "logistic-regression.png")
    arguments.add_argument("--data", type=Path)
    options = arguments.parse_args()
    (train, test), count = load(options.data), 2000 if options.quick else 10_000
    mode = minimize(
        lambda x: (x @ x / 2 + len(train) * loss(x, train), x + len(train) * slope(x, train)),
        np.zeros(SIZE), jac=True, method="L-BFGS-B", options={"maxiter": 100},
    ).x  # fmt: skip
    plane = np.random.default_rng(1).normal(size=(SIZE, 2))
    figure = Figure(figsize=(8, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    header("Dynamics", "Gradient", "Distance from the mode", "Sd of the sums", "Test errors")
    for dynamics, axes in zip(("sgld", "sgnht"), panels, strict=True):
        chains = {"True": by_true_gradients(dynamics, mode, train, count)}
        for directions in DIRECTIONS[: 1 if options.quick else None]:
            chains[f"SPSA, {directions}"] = by_spsa(dynamics, directions, mode, train, count)
        for name, draws in chains.items():
            late = draws[count // 2 :: count // 200]
            wrong = expit(test @ (late[:, 784:] - late[:, :784]).T).mean(1) < 0.5
            reach = np.linalg.norm(late - mode, axis=1).mean()
            # The data see only the difference of a pixel's two weights. Their sum keeps its prior.
            sums = (late[:, :784] + late[:, 784:]) / 2**0.5
            row(dynamics.upper(), name, f"{reach:.1f}", f"{sums.std():.2f}", wrong.sum())
            axes.plot(*(draws[::10] @ plane).T, linewidth=0.5, label=name)
        axes.plot(*mode @ plane, "ko")
        axes.set_title(dynamics.upper())
    panels[0].legend()
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
