"""Estimate the time of a run from a short trial of its start, its warm-up and its draws."""

import time
from typing import NamedTuple

import torch

from dgm_infer.distributed.group import ALONE
from dgm_infer.inference.loop import Run
from dgm_infer.inference.plan import Plan
from dgm_infer.randomness import make_rng
from dgm_infer.results.monitor import Monitor
from dgm_infer.results.summary import FEWEST_DRAWS
from dgm_infer.results.trace import Trace
from dgm_infer.smc.annealing import Deadlines

START, WARM_UP, DRAWING = 8.0, 4.0, 2.0  # The most seconds for each phase of the trial.
DRAWS = 100


class Estimate(NamedTuple):
    """The seconds of each phase of a run, and the draws of each chain that they are for.

    Attributes:
        is_rough: Whether the trial was too short to tune the chains or to see them mix.
    """

    start: float
    warm_up: float
    drawing: float
    draws: int
    is_rough: bool


def timed_start(plan: Plan) -> tuple[Run, float, bool]:
    """A started run, the seconds that its whole start would take, and whether it was cut short."""
    run = Run(plan, make_rng(0, plan.target.placement.device), progress=False)
    begin = time.monotonic()
    deadlines = Deadlines(end=begin + START)
    run.start(None, deadlines=deadlines)
    seconds = time.monotonic() - begin
    return run, seconds / deadlines.share_done, deadlines.share_done < 1


def estimate(plan: Plan, run: Run, start: float, is_rough: bool) -> Estimate:
    """Go on with the `run` that `timed_start` gave, and scale its times up to the whole plan."""
    rng = make_rng(1, plan.target.placement.device)
    iterations, done, taken = plan.size.warmup, 0, 0
    begin = time.monotonic()
    while done < iterations:
        for group in run.groups:
            group.warm_up(done, iterations, rng)
        taken += 1
        due = iterations * (time.monotonic() - begin) / WARM_UP
        done = run.groups[0].adapter.catching_up(done + 1, due, iterations)
    warm_up = (time.monotonic() - begin) * iterations / max(taken, 1)
    traces, each = _drawn(run, rng)
    draws = plan.size.draws
    if (ess := plan.request.goal.ess) is not None:
        draws, watching = _draws_for(ess, plan, traces)
        each += watching
    is_rough = is_rough or taken < iterations / 2
    is_rough = is_rough or (plan.request.goal.is_set and draws > 10 * len(traces[0]))
    return Estimate(start, warm_up, draws * each, draws, is_rough)


def _drawn(run: Run, rng: torch.Generator) -> tuple[list[Trace], float]:
    """Some draws, and the seconds that each of the later half took."""
    traces = [Trace(group.indices, DRAWS) for group in run.groups]
    moments = [time.monotonic()]
    for count in range(DRAWS):
        if count >= 2 * FEWEST_DRAWS and moments[-1] - moments[0] > DRAWING:
            break
        for group, trace in zip(run.groups, traces, strict=True):
            info, kernel = group.step(rng), group.kernel
            row = kernel.statistics(group.state) | {"inputs": kernel.draw(group.state)}
            trace.append(row | {"energy": info.energy.cpu()})  # Waits for the device.
        moments.append(time.monotonic())
    later = moments[len(moments) // 2 :]
    return traces, (later[-1] - later[0]) / (len(later) - 1)


def _draws_for(ess: float, plan: Plan, traces: list[Trace]) -> tuple[int, float]:
    """About how many draws of each chain would reach `ess`, and the seconds to decode each."""
    monitor, made = Monitor(plan.target, plan.sampler, traces, ALONE), len(traces[0])
    begin = time.monotonic()
    monitor.extend(made)
    decoding = 2 * (time.monotonic() - begin) / made  # The final diagnostics decode them again.
    return round(min(made * monitor.first_to_fail(ess).shortfall, plan.size.draws)), decoding
