"""3D pose from one view, with fixed limbs (Brubaker, Salzmann & Urtasun 2012, section 4.4).

`--mocap` is a folder of CMU clips, of which subject 16's walks are used. Without it the poses are
drawn from the shipped model. Each pose is turned at random and stood about 4 m from the camera.
"""

import math
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from report import header, parser, row, timed
from torch import Tensor

import dgm_infer as dgm
from dgm_infer.models.skeleton import PARENTS

WALKS = (11, 13, 15, 16, 17, 19, 21, 22, 31, 32, 33, 47, 58)
NOISES, FOCAL, STARTS = (0.0, 2.0, 5.0, 10.0), 1000.0, 16
ROUGH = 20.0
SPREAD = 0.3  # Of the pose model's inputs. One person's walks vary far less than all its poses.
LIMBS = [(joint, parent) for joint, parent in enumerate(PARENTS) if joint]


def load(folder: Path | None) -> tuple[Tensor, Tensor]:
    """Training and test poses `(frame, joint, 3)`."""
    if folder is None:
        model, rng = dgm.pretrained("pose"), torch.Generator().manual_seed(0)
        inputs = SPREAD * torch.randn(300, model.input_dim, generator=rng)
        poses = model(inputs)["joints"].detach().double()
        return poses[:200], poses[200:]
    sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "pretrained"))
    from mocap import read_clip

    clips = [torch.tensor(read_clip(folder / f"16_{k}.bvh").positions) for k in WALKS]
    return torch.cat(clips[::2]), torch.cat(clips[1::2])


def staged(poses: Tensor, rng: torch.Generator) -> Tensor:
    """In the camera's frame."""
    angle = 2 * math.pi * torch.rand(len(poses), 1, generator=rng).double()
    x, y, z = (poses - poses[:, :1]).unbind(-1)
    turned = [x * angle.cos() + z * angle.sin(), y, 4 + z * angle.cos() - x * angle.sin()]
    return torch.stack(turned, -1) + 0.3 * torch.randn(len(poses), 1, 3, generator=rng)


def project(poses: Tensor) -> Tensor:
    return FOCAL * poses[..., :2] / poses[..., 2:]


class Scene:
    """Equations 5 and 6. Every principal component is kept, with at least 5 mm of spread."""

    def __init__(self, train: Tensor) -> None:
        self.lengths = (train - train[:, list(PARENTS)]).norm(dim=-1).mean(0)[1:]
        self.limbs = dgm.constraints.Distances(LIMBS, self.lengths)
        self.mean, flat = train.mean(0), train.flatten(1)
        self.precision = torch.linalg.inv(flat.T.cov() + 0.005**2 * torch.eye(flat.shape[1]))

    def energy(self, x: Tensor, seen: Tensor, noise: float) -> Tensor:
        centred = (x - self.mean).flatten(-2)
        neg_log_likelihood = ((project(x) - seen) / noise).square().sum((-1, -2))
        return (neg_log_likelihood + (centred @ self.precision * centred).sum(-1)) / 2

    def mass(self, x: Tensor, noise: float) -> Tensor:
        """The Gauss–Newton Hessian."""
        unit = torch.eye(3, dtype=x.dtype, device=x.device)
        slopes = (unit[:2] - (x[..., :2] / x[..., 2:])[..., None] * unit[2]) / x[..., 2:, None]
        blocks = (FOCAL / noise) ** 2 * slopes.mT @ slopes
        whole = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        return self.precision + whole.flatten(-4, -3).flatten(-2)

    def projected(self, x: Tensor) -> Tensor:
        """The nearest poses with the right lengths, to first order in each round."""
        for _ in range(4):
            jacobian = torch.func.vmap(torch.func.jacrev(self.limbs))(x).flatten(2)
            pull = torch.linalg.solve(jacobian @ jacobian.mT, self.limbs(x))
            x = x - (pull[:, None] @ jacobian).view_as(x)
        return x

    def descended(self, x: Tensor, seen: Tensor, noise: float, rounds: int) -> Tensor:
        """Projected gradient descent, in which each step grows until it fails to descend."""
        size = torch.full_like(x[:, :1, :1], 1e-6)
        for _ in range(rounds):
            slope = torch.func.grad(lambda x: self.energy(x, seen, noise).sum())(x)
            trial = self.projected(x - size * slope)
            better = (self.energy(trial, seen, noise) < self.energy(x, seen, noise))[:, None, None]
            x, size = trial.where(better, x), size * (0.5 + 0.7 * better)
        return x


def sampled(scene: Scene, starts: Tensor, seen: Tensor, noise: float, varying: bool) -> Tensor:
    """The posterior mean and the best draw. Chains that stay far above the best are left out."""
    # Where the rays meet the mean depth stands in for the pose, in a constant mass.
    guess = torch.cat([seen / FOCAL, torch.ones_like(seen[:, :1])], -1) * scene.mean[:, 2:]

    def run(level: float, init: Tensor, **lengths: int) -> Tensor:
        density = dgm.Density(
            lambda x: -scene.energy(x, seen, level), init.shape[1:], constraint=scene.limbs
        )
        mass = (lambda x: scene.mass(x, level)) if varying else scene.mass(guess, level)
        sampler = dgm.ConstrainedHMC(steps=5, mass=mass)
        return timed(density, sampler, (), init=init, chains=len(init), **lengths).result["x"]

    # A start is hundreds of pixels off, so the chains first come in under a wider noise.
    draws = run(noise, run(ROUGH, starts, warmup=25, draws=1)[:, -1], warmup=30, draws=30)
    energy = scene.energy(draws, seen, noise)
    typical = energy.mean(1) < energy.mean(1).min() + 10
    return torch.stack([draws[typical].mean((0, 1)), draws.flatten(0, 1)[energy.argmin()]])


def main() -> None:
    arguments = parser(__doc__, "limb-lengths.png")
    arguments.add_argument("--mocap", type=Path)
    arguments.add_argument("--frames", type=int, default=10)
    arguments.add_argument("--varying", action="store_true", help="the mass follows the pose")
    options, rng = arguments.parse_args(), torch.Generator().manual_seed(0)
    count, rounds, starts_each = (3, 200, 8) if options.quick else (options.frames, 1000, STARTS)
    train, test = load(options.mocap)
    scene = Scene(train := staged(train.repeat(10, 1, 1), rng))
    truth = scene.projected(staged(test[torch.randperm(len(test), generator=rng)[:count]], rng))
    starts = scene.projected(
        train[torch.randint(len(train), (count * starts_each,), generator=rng)]
    )
    names = "Posterior mean", "Best draw", "Descent, one start", f"Descent, best of {starts_each}"
    header("Noise, pixels", *(f"{name}, mm" for name in names))
    table, noises = [], NOISES[:: 3 if options.quick else 1]
    for level in noises:
        seen = project(truth) + level * torch.randn(project(truth).shape, generator=rng)
        noise, each = max(level, 1.0), seen.repeat_interleave(starts_each, 0)
        pairs = zip(starts.split(starts_each), seen, strict=True)
        ours = torch.stack([sampled(scene, *p, noise, options.varying) for p in pairs], 1)
        ends = scene.descended(starts, each, noise, rounds)
        best = scene.energy(ends, each, noise).view(count, -1).argmin(1)
        ends = ends.unflatten(0, (count, -1))
        found = torch.stack([*ours, ends[:, 0], ends[torch.arange(count), best]])
        errors = 1000 * (found - truth).norm(dim=-1).mean(-1)
        row(f"{level:g}", *(f"{e.mean():.0f} ± {e.std() / count**0.5:.0f}" for e in errors))
        table.append(errors.mean(1))
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(noises, torch.stack(table), "o-", label=names)
    axes.set(xlabel="image noise, pixels", ylabel="mean joint error, mm", ylim=(0, None))
    axes.legend()
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
