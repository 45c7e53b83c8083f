"""MNIST zeros and ones, by SPSA and by true gradients (Meeds, Leenders & Welling 2015, 6.2).

`--data` is an .npz file with `train_x`, `train_y`, `test_x` and `test_y`. Without it the pictures
are random. The simulator draws a batch of 100, and gives the statistic whose Gaussian kernel at
zero is that batch's estimate of the likelihood.
"""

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

SIZE, BATCH, PERTURBATIONS, STEP = 2 * 784, 100, 10, 0.03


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


def loss(theta: np.ndarray, signed: np.ndarray) -> float:
    """The mean negative log likelihood. Each class has its own weights."""
    return np.logaddexp(0, signed @ (theta[:784] - theta[784:])).mean()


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


def main() -> None:
    arguments = parser(__doc__, "logistic-regression.png")
    arguments.add_argument("--data", type=Path)
    options = arguments.parse_args()
    (train, test), count = load(options.data), 8 if options.quick else 10_000
    mode = minimize(
        lambda x: (x @ x / 2 + len(train) * loss(x, train), x + len(train) * slope(x, train)),
        np.zeros(SIZE), jac=True, method="L-BFGS-B", options={"maxiter": 100},
    ).x  # fmt: skip

    def simulate(theta: np.ndarray, rng: np.random.Generator) -> float:
        return (2 * len(train) * loss(theta, train[rng.integers(len(train), size=BATCH)])) ** 0.5

    problem = dgm.BlackBox(simulate, Normal(torch.zeros(SIZE), 1.0), 0.0, epsilon=1.0)
    plane = np.random.default_rng(1).normal(size=(SIZE, 2))
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    header("Dynamics", "Gradient", "Distance from the mode", "Training loss", "Test errors")
    for dynamics in ("sgld", "sgnht"):
        sampler = dgm.HamiltonianABC(
            dynamics=dynamics, persistent=False, perturbations=PERTURBATIONS, step_size=STEP,
            perturbation_size=1e-3,
        )  # fmt: skip
        run = timed(problem, sampler, (), options.quick, chains=1, draws=count, warmup=0, init=mode)
        both = by_true_gradients(dynamics, mode, train, count), run.result["theta"][0].numpy()
        for name, draws in zip(("true", "SPSA"), both, strict=True):
            late = draws[count // 2 :: max(1, count // 200)]
            wrong = expit(test @ (late[:, 784:] - late[:, :784]).T).mean(1) < 0.5
            reach, fit = (
                np.linalg.norm(late - mode, axis=1).mean(),
                np.mean([loss(x, train) for x in late]),
            )
            row(
                dynamics.upper(),
                name,
                f"{reach:.1f}",
                f"{fit:.4f}",
                f"{wrong.sum()} of {len(test)}",
            )
            axes.plot(*(draws[::10] @ plane).T, linewidth=0.5, label=f"{dynamics.upper()}, {name}")
    axes.plot(*mode @ plane, "ko")
    axes.legend()
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
