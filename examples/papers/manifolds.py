"""Densities on manifolds whose answers are known."""

import torch
from torch import Tensor

import dgm_infer as dgm

VARIANCES = torch.tensor([1.0, 1.0, 0.01, 0.01], dtype=torch.float64)
EQUATIONS = torch.tensor([[1.0, 1.0, 1.0, 1.0], [1.0, 1.0, -1.0, 1.0]], dtype=torch.float64)
FAR_OFF = (9.0, -9.0, 11.0, -11.0)  # As printed. It is off the plane, so it is projected first.
PULL, AXES = 100.0, torch.linspace(-1000, 1000, 6, dtype=torch.float64)
MAJOR, MINOR = 1.0, 0.5
SAMPLERS = (dgm.ConstrainedHMC(), dgm.ConstrainedLangevin(), dgm.ConstrainedMetropolis())


def linear_gaussian() -> dgm.Density:
    """Brubaker, Salzmann & Urtasun (2012), section 4.1."""
    plane = dgm.constraints.Linear(EQUATIONS)
    return dgm.Density(lambda x: (x * x / VARIANCES).sum(-1) / -2, 4, constraint=plane)


def linear_covariance() -> Tensor:
    """Its exact covariance. The mean is zero."""
    cross = EQUATIONS * VARIANCES
    return VARIANCES.diag() - cross.T @ torch.linalg.solve(cross @ EQUATIONS.T, cross)


def bingham() -> dgm.Density:
    """The Bingham–von Mises–Fisher distribution of section 4.2."""
    sphere = dgm.constraints.Sphere()
    return dgm.Density(lambda x: PULL * x[..., 0] + (x * x) @ AXES, 6, constraint=sphere)


def torus() -> dgm.Density:
    """Uniform, so that the angle round the tube has density `(1 + r cos φ / R) / 2π`."""

    def constraint(x: Tensor) -> Tensor:
        return (x[..., :2].norm(dim=-1) - MAJOR) ** 2 + x[..., 2] ** 2 - MINOR**2

    return dgm.Density(lambda x: 0 * x[..., 0], 3, constraint=constraint)


def torus_angles(x: Tensor) -> tuple[Tensor, Tensor]:
    """Round the axis, and round the tube."""
    return x[..., 1].atan2(x[..., 0]), x[..., 2].atan2(x[..., :2].norm(dim=-1) - MAJOR)
