"""What the sampling loop drives, for any sampler."""

from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import chains_of
from dgm_infer.inference.plan import Plan
from dgm_infer.mcmc.transition import Info
from dgm_infer.smc.start import Start
from dgm_infer.targets.base import Target


class Chains:
    """The running chains of some problems.

    Attributes:
        indices: The problems' places in their batch. `start` moves some to `refused`.
        draws: How many each chain can give.
        warnings: What else a problem's user should hear.
        remark: What the result's `reason` should add.
        saved, saved_in_warm_up: The attributes that change after `start`, for a checkpoint. They
            are part of its format.
    """

    settings: Any
    saved: tuple[str, ...] = ()
    saved_in_warm_up: tuple[str, ...] = ()

    def __init__(self, plan: Plan, posterior: Target, rng: torch.Generator) -> None:
        self.plan, self.settings, self.posterior, self.rng = plan, plan.settings, posterior, rng
        self.indices, self.refused, self.draws = posterior.indices, dict[int, str](), plan.draws
        self.warnings, self.remark = dict[int, str](), ""

    @property
    def inputs(self) -> Tensor:
        """The generator's inputs, `(problem × chain, d)`."""
        raise NotImplementedError

    @property
    def draw(self) -> Tensor:
        """What is kept of each chain: the inputs, then whatever else `Plan.decoder` takes."""
        return self.inputs

    @property
    def notes(self) -> dict[str, Tensor]:
        """More statistics of each chain, beside those of `Info`."""
        return {}

    @property
    def spent(self) -> str:
        """Why there can be no further draw, if that is so."""
        return ""

    @property
    def counts(self) -> dict[str, int]:
        """Of a black box's simulations."""
        return {}

    @property
    def status(self) -> str:
        """The tuning so far, for the progress bar."""
        return ""

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        """Place the chains, at `init` if that is given."""
        raise NotImplementedError

    def tune(self, iteration: int) -> float:
        """Take one iteration of the warm-up. Returns its acceptance rate."""
        raise NotImplementedError

    def advance(self, iteration: int) -> Info:
        """Move every chain once."""
        raise NotImplementedError

    def resumed(self) -> None:
        """Rebuild what follows from the `saved` attributes."""

    def _survivors(self, start: Start) -> tuple[Tensor, Tensor]:
        """Drop the problems that have no start. Returns the others' places and positions."""
        places = self._drop(start.refused)
        return places, start.position[chains_of(places, self.plan.chains)]

    def _drop(self, refused: dict[int, str]) -> Tensor:
        """Refuse some problems, by place. Returns the others' places."""
        self.refused = {self.indices[k]: reason for k, reason in refused.items()}
        kept = [k for k in range(len(self.indices)) if k not in refused]
        self.indices = [self.indices[k] for k in kept]
        return torch.tensor(kept, dtype=torch.int64, device=self.rng.device)
