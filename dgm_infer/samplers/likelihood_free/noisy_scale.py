"""The steps and perturbations of `HamiltonianABC`, which has no acceptance rate to tune by.

Steps are scaled so that the gradient's mean square is 1 in every direction. That bounds the error
from curvature and from the gradient's noise together. Perturbations follow the posterior's width
instead: on a rough likelihood, smaller ones make the gradient noisier, and both would collapse.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dgm_infer.batch import scaled

LARGEST_DENSE = 32  # The most parameters that get a full matrix.
SMALLEST = 0.01  # A step below this share of the draws' spread has collapsed.
CLIP = 5.0  # A gradient is clipped to this many times its typical length.
SHARE = 0.4  # A perturbation, as a share of the posterior's width given the other parameters.
FIRST_WIDTH = 0.03  # A perturbation, before there are draws.


@dataclass(init=False)
class NoisyScale:
    """The preconditioner of the parameters in the mask `moving`. A given `size` or `width` stays.

    Attributes:
        root: Symmetric `(d, d)`, or its diagonal. A whitened move times this is a move.
        widths: Half the interval of a difference in each parameter.
        noise: The variance of the whitened gradient.
        forces: The whitened gradients of this window.
    """

    root: Tensor
    widths: Tensor
    noise: Tensor
    forces: list[Tensor]

    def __init__(
        self, moving: Tensor, size: float | None, width: float | None, is_noisy: bool
    ) -> None:
        self._moving, self._is_noisy = moving.double(), is_noisy
        self._fixed_size, self._fixed_width = size is not None, width is not None
        self.root = (size or 1.0) * self._moving
        self.widths = (width or FIRST_WIDTH) * self._moving
        if len(moving) <= LARGEST_DENSE:
            self.root = self.root.diag()
        self.noise = torch.zeros_like(self.widths)
        self.forces = []

    @property
    def has_collapsed(self) -> bool:
        """Whether a tuned step is tiny beside the draws' spread, as when the likelihood jumps."""
        if self._fixed_size or self._fixed_width:
            return False
        steps = self.root.norm(dim=0) if self.root.ndim == 2 else self.root
        return bool((steps < SMALLEST * self.widths / SHARE).any())

    def times(self, vectors: Tensor) -> Tensor:
        """Whitened moves `(chain, d)`, as moves of the inputs."""
        return scaled(vectors, self.root[None])

    def whitened(self, gradient: Tensor) -> Tensor:
        """The whitened `gradient` `(chain, d)`, clipped, as a chaotic simulator's can be huge."""
        force = self.times(gradient)
        limit = CLIP * self._moving.sum().sqrt()
        return force * (limit / force.norm(dim=-1, keepdim=True)).nan_to_num(1.0).clamp(max=1)

    def begin(self, gradient: Tensor) -> None:
        """Guess `root` from one `gradient` `(chain, d)` of each chain."""
        if not self._fixed_size:
            size = gradient.square().mean(0).clamp(min=1).rsqrt().minimum(self.widths / SHARE)
            self.root = self.root * size

    def observe(self, gradient: Tensor) -> None:
        self.forces.append(self.whitened(gradient))

    def fit(self) -> None:
        """Fit `root` and `noise` to the gradients of the window that has ended."""
        seen, self.forces = self.forces, []
        if len(seen) < 2:
            return
        forces = torch.stack(seen)
        if self._is_noisy:
            self.noise = forces.diff(dim=0).square().mean((0, 1)) / 2
        if self._fixed_size:
            return
        forces = forces.flatten(0, 1)
        squares = forces.square().mean(0).clamp(min=0.05)
        self.noise = self.noise / squares
        if self.root.ndim == 1:
            self.root = (self.root * squares.rsqrt()).clamp(max=1)
            return
        moment = 0.9 * forces.T @ forces / len(forces) + 0.1 * squares.diag()
        values, vectors = torch.linalg.eigh(self.root @ moment.inverse() @ self.root)
        root = vectors * values.clamp(0, 1).sqrt() @ vectors.T
        self.root = root * self._moving.outer(self._moving)

    def fit_widths(self, history: list[Tensor], directions: int | None) -> None:
        """Fit `widths` to the draws `(n, d)` in `history`, for SPSA if there are `directions`."""
        if self._fixed_width or not history:
            return
        draws = torch.cat(history)
        spread = draws.std(0, correction=0)
        if self.root.ndim == 2 and len(draws) > 4 * len(spread):
            covariance = torch.atleast_2d(draws.T.cov()) + (1e-3 * spread**2 + 1e-20).diag()
            spread = covariance.inverse().diagonal().rsqrt()
        # Random directions move every parameter at once.
        crowding = max(1.0, len(spread) / 8) ** 0.5 if directions else 1.0
        self.widths = (SHARE * spread / crowding).clamp(1e-8, SHARE) * self._moving
