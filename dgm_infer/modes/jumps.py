"""HMC among separate modes: a jump between them, and then a trajectory tuned for the chain's own.

Each move first draws a mode by its share of the chain's position, and its Metropolis test allows
for that, so any set of modes leaves the posterior exact (Pompe, Holmes & Łatuszyński 2020).
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import as_matrices, by_problem, select
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder
from dgm_infer.mcmc.kernel import Info, Report
from dgm_infer.mcmc.local_tuning import locally_tuned_step
from dgm_infer.mcmc.refinement import NamedTables, Refinement
from dgm_infer.modes.found import Modes, evenly
from dgm_infer.modes.mixture import Gaussians, of_mode, padded_tables
from dgm_infer.modes.survey import survey
from dgm_infer.randomness import categorical, passes_metropolis_test, uniform
from dgm_infer.smc.annealing import Stage
from dgm_infer.smc.population import Population
from dgm_infer.smc.start import StartOptions, first_particles, start_from
from dgm_infer.targets.base import Start, Target

GAIN = 1.5  # Of a mode's log step size, for each unit of acceptance that it has over the mean.


def start_among_modes(
    target: Target,
    population: Population,
    stage: Stage,
    options: StartOptions,
    rng: torch.Generator,
) -> Start:
    """As `start_from`, with the chains shared out by the modes' weights. A hint is the `modes`."""
    state = population.state
    fresh = partial(first_particles, target, options)
    particles, found = survey(population, stage, options, rng, fresh)
    scale, step_sizes = state.parameters["scale"], list(state.step_sizes)
    if any(found):
        scale = as_matrices(scale).clone()
    for place, modes in enumerate(found):
        if modes is not None:
            scale[place] = target.placement.put(modes.scales[modes.weights.argmax()])
            step_sizes[place] = float(modes.step_sizes.max())
    population.state = state._replace(step_sizes=step_sizes).with_parameters(scale=scale)
    start = start_from(target, population, stage._replace(particles=particles), options, rng)
    return start._replace(hints={**start.hints, "modes": found})


class ModeJumps(Refinement):
    """For HMC in the input space. Its tables are `(problem, mode, ...)`:

    - the fields of `Gaussians`;
    - `weights`, by which a jump's destination is drawn, and their `errors`;
    - `scales`, and the `step_factors` by which the problem's step size is multiplied.
    """

    name = "modes"

    def started(
        self, kernel: HamiltonianKernel, state: HamiltonianState, start: Start
    ) -> NamedTables:
        found = start.hints.get("modes", [])
        each = [
            self.tables_of(kernel, place, modes) if modes and len(modes.weights) > 1 else None
            for place, modes in enumerate(found)
        ]
        return padded_tables(each, state.point.position) if any(each) else {}

    def tables_of(self, kernel: Any, place: int, modes: Modes) -> NamedTables:
        """The tables `(mode, ...)` of the problem at `place`."""
        factors = modes.step_sizes / modes.step_sizes.max()
        return common_tables(modes) | {"scales": modes.scales, "step_factors": factors}

    def agreed(
        self, kernel: HamiltonianKernel, state: HamiltonianState, ranks: ProcessGroup
    ) -> HamiltonianState:
        """Every rank takes the modes of the one that found the most, and starts from its chains."""
        tables = state.parameters[self.name]
        counts = ranks.exchange(tables["weights"].numel() if tables else 0)
        if ranks.size == 1 or not max(counts):
            return state
        position = kernel.position(state)
        own = {name: x.cpu() for name, x in (tables | {"position": position}).items()}
        best = ranks.exchange(own)[counts.index(max(counts))]
        tables = {name: x.to(position.device) for name, x in best.items()}
        point = kernel.init(evenly(tables.pop("position"), len(position))).point
        return state._replace(point=point).with_parameters(modes=tables)

    def step(
        self,
        kernel: HamiltonianKernel,
        state: HamiltonianState,
        rng: torch.Generator,
        recorder: Recorder | None,
    ) -> tuple[HamiltonianState, Info]:
        tables, integrator = state.parameters[self.name], kernel.integrator(state)
        point, shares = self._jumped(integrator, tables, state.point, rng)
        state = state._replace(point=point)
        if not kernel.trajectory.is_tuned_locally:
            return kernel.integrate(integrator, state, rng, recorder)
        labels = categorical(shares, rng)

        def log_ratio(end: Any) -> Tensor:
            return _at(_log_shares(tables, end.position) - shares, labels)

        integrator = self.integrator_in(integrator, tables, labels)
        factors = of_mode(tables["step_factors"], labels)
        return locally_tuned_step(kernel, integrator, state, factors, log_ratio, rng, recorder)

    def integrator_in(self, integrator: Any, tables: NamedTables, labels: Tensor) -> Any:
        """`integrator`, with each chain under the metric of its mode."""
        common = as_matrices(integrator.scale)
        scales = select(_has_modes(tables), tables["scales"], common[:, None])
        return integrator._replace(scale=of_mode(scales, labels))

    def transported(
        self, integrator: Any, tables: NamedTables, point: Any, *route: Tensor
    ) -> tuple[Any, Tensor]:
        """The proposal for `route`, as in `Gaussians.transported`, and its log Jacobian or NaN."""
        position, log_jacobian = Gaussians.named(tables).transported(point.position, *route)
        return integrator.point(position), log_jacobian

    def _jumped(
        self, integrator: Any, tables: NamedTables, point: Any, rng: torch.Generator
    ) -> tuple[Any, Tensor]:
        """`point` after a jump, and its log shares. Half of the jumps also turn the mode over."""
        here, count = _log_shares(tables, point.position), len(point.energy)
        weights = tables["weights"].log().repeat_interleave(count // len(tables["weights"]), dim=0)
        source, destination = categorical(here, rng), categorical(weights, rng)
        signs = 1 - 2 * uniform((count,), here.dtype, rng).round()
        end, log_jacobian = self.transported(integrator, tables, point, source, destination, signs)
        there = _log_shares(tables, end.position)
        choices = _at(there - weights, destination) - _at(here - weights, source)
        accepted = passes_metropolis_test(point.energy - end.energy + log_jacobian + choices, rng)
        accepted = by_problem(accepted, len(tables["weights"])) & _has_modes(tables)[:, None]
        return select(accepted.flatten(), (end, there), (point, here))

    def after_iteration(self, state: HamiltonianState, info: Info, window: int) -> NamedTables:
        """Move each mode's step towards the acceptance of its problem's other chains."""
        tables = state.parameters[self.name]
        problems = len(tables["weights"])
        shares = by_problem(_log_shares(tables, state.point.position).exp(), problems)
        rates = by_problem(info.acceptance_rate, problems)[..., None]
        excess = (shares * (rates - rates.mean(1, keepdim=True))).sum(1) / (shares.sum(1) + 4)
        factors = tables["step_factors"] * (GAIN * excess / (1 + window) ** 0.5).exp()
        factors = factors.where(tables["weights"] > 0, 0.0)
        return tables | {"step_factors": factors / factors.amax(1, keepdim=True)}

    def report(self, tables: NamedTables) -> Report:
        counts = (tables["weights"] > 0).sum(1).tolist()
        errors = [tables["errors"][k, : n * (n > 1)].tolist() for k, n in enumerate(counts)]
        remark = "; chains jump between the modes that the start found"
        return Report(remark, weight_errors=errors)


def common_tables(modes: Modes) -> dict[str, Tensor]:
    """The Gaussians of `modes`, their weights with errors, and equal steps."""
    weights = {"weights": modes.weights, "errors": modes.errors}
    steps = {"step_factors": torch.ones_like(modes.weights)}
    return Gaussians.fitted(modes.members)._asdict() | weights | steps


def _has_modes(tables: NamedTables) -> Tensor:
    return tables["weights"][:, 1] > 0


def _log_shares(tables: NamedTables, position: Tensor) -> Tensor:
    return Gaussians.named(tables).log_shares(position, tables["weights"] > 0)


def _at(values: Tensor, labels: Tensor) -> Tensor:
    return values.gather(1, labels[:, None])[:, 0]
