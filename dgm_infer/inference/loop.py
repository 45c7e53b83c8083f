"""The one sampling loop: start, warm-up and draws, on one rank."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ModelError
from dgm_infer.inference.plan import Plan
from dgm_infer.inference.sharing import Share
from dgm_infer.inference.stopping import Stopping
from dgm_infer.results.checkpoints.file import VERSION, Checkpoint
from dgm_infer.results.checkpoints.migration import NO_START, migrated
from dgm_infer.results.checkpoints.records import decoded, encoded, restore_chains, stored_chains
from dgm_infer.results.trace import Columns, Trace
from dgm_infer.samplers.chains import Chains, start_chains
from dgm_infer.smc.annealing import Deadlines
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Target
from dgm_infer.targets.problem import require_a_survivor

START_CUT = (
    "The annealing that finds the initial states ran out of time and was cut short, so the chains "
    "may have missed the posterior or its modes' weights. Allow more `seconds`."
)


class Keeping(NamedTuple):
    """What is kept of a run, and where."""

    thin: int = 1
    columns: Callable[[Tensor], Columns] = lambda draw: {"inputs": draw}
    checkpoint: Checkpoint | None = None


class Run:
    """The chains of each group of problems, and their draws so far.

    Attributes:
        refused: By index, why some problems have no chains.
        warnings: About the start and the warm-up, and the target's from before a checkpoint.
        goal_warnings: Why `ess` or `seconds` did not give what was asked.
        is_interrupted: Whether Ctrl-C ended it, after the first draw.
        has_stopped_itself: Whether `ess` or `seconds` ended it.
    """

    def __init__(
        self,
        plan: Plan,
        rng: torch.Generator,
        progress: bool,
        keeping: Keeping = Keeping(),  # noqa: B008
        share: Share | None = None,
    ) -> None:
        self._plan, self._rng, self._progress = plan, rng, progress
        self._keeping = keeping
        self._share = share or Share(plan.target.indices, plan.size.chains)
        self._ranks = self._share.sharers
        self.groups: list[Chains] = []
        self.refused = dict(plan.target.metadata.refused)
        self.warnings: list[str] = []
        self.goal_warnings: list[str] = []
        self.is_interrupted = self.has_stopped_itself = False
        self._done = self._saved = 0  # Iterations.

    def run(self, init: Tensor | None) -> "Run":
        """Start at `init` `(problem, chain, d)` or go on from the checkpoint, and then sample."""
        if stored := self._stored_state():
            self._resume(stored, init)
        else:
            self.start(init)
            self._traces = [Trace(group.indices, self.draws) for group in self.groups]
            self._save()
        if self.groups:
            self._warm_up()
        self._draw()
        return self

    def start(
        self,
        init: Tensor | None,
        parts: Sequence[Target] | None = None,
        deadlines: Deadlines | None = None,
    ) -> None:
        """Find the initial states of each of `parts`: by default, of the sampler's groups."""
        plan, share = self._plan, self._share
        sampler, target = plan.sampler, plan.target
        parts = parts or sampler.groups(target, share.indices)
        deadlines = deadlines or plan.request.goal.start_deadlines()
        with tqdm(desc="start", unit=" stages", disable=not self._progress) as bar:
            for number, part in enumerate(parts):
                inputs = None if init is None else init[part.indices].flatten(0, 1)
                own = deadlines.shared_by(len(parts) - number)
                options = StartOptions(
                    share.chains, plan.size.draws, inputs, self._ranks.share, bar, own
                )
                group, refused = start_chains(sampler, part, options, self._rng, self._ranks)
                self.groups += [group] if group else []
                self.refused |= refused
                deadlines.share_done = min(deadlines.share_done, own.share_done)
        if deadlines.share_done < 1:
            self.warnings.append(START_CUT)
        require_a_survivor(self.refused, target.metadata.problems, target.metadata.batch)

    @property
    def draws(self) -> int:
        """How many draws each chain would give if nothing stopped it."""
        limits = (group.kernel.report(group.state).most_draws for group in self.groups)
        return min([self._plan.size.draws, *filter(None, limits)])

    def parts(self) -> list[tuple[list[int], Columns]]:
        """Each group's problems, with their draws and statistics."""
        return [(trace.indices, trace.columns()) for trace in self._traces]

    def _warm_up(self) -> None:
        checkpoint, iterations = self._keeping.checkpoint, self._plan.size.warmup
        first, begun = self.groups[0], self._done
        began, seconds = time.monotonic(), self._plan.request.goal.warm_up_seconds()
        with self._bar("warm-up", iterations, min(self._done, iterations)) as bar:
            while self._done < iterations:
                rates = [group.warm_up(self._done, iterations, self._rng) for group in self.groups]
                self._done += 1
                if seconds < math.inf:
                    (spent,) = self._ranks.averages([(time.monotonic() - began) / (seconds + 1e-9)])
                    due = begun + spent * (iterations - begun)
                    self._done = first.adapter.catching_up(self._done, due, iterations)
                status = first.kernel.status(first.state)
                bar.set_postfix_str(f"accept={rates[0]:.2f}{status}", refresh=False)
                bar.update(self._done - bar.n)
                is_last = self._done == iterations
                if checkpoint and (self._ranks.averages([checkpoint.is_due])[0] or is_last):
                    self._save()
        self._ranks.averages([0.0])  # No rank saves a draw before all have saved their warm-up.

    def _draw(self) -> None:
        thin = self._keeping.thin
        stopping = Stopping(self._plan, self._traces, self._ranks, self._share.ranks)
        done = min(max(self._done - self._plan.size.warmup, 0), self.draws * thin)
        total = None if self._plan.request.goal.is_set else self.draws * thin
        with self._bar("sampling", total, done) as bar, self._until_interrupted():
            for count in stopping.counts(self.draws, thin, bar):
                # Here too, so that an interrupted rank still tells the others.
                with self._until_interrupted():
                    self._draw_until(count, stopping, bar)
        self.has_stopped_itself = stopping.has_chosen
        self.goal_warnings = stopping.warnings
        if not self.is_interrupted:
            self._save()

    def _draw_until(self, count: int, stopping: Stopping, bar: tqdm) -> None:
        thin, columns, checkpoint = self._keeping
        warmup = self._plan.size.warmup
        while self.groups and not self.is_interrupted and self._done < warmup + count * thin:
            first = self.groups[0]
            if stopping.is_out_of_time or (self._traces[0] and first.kernel.exhausted(first.state)):
                return
            for group, trace in zip(self.groups, self._traces, strict=True):
                info = group.step(self._rng)
                if (self._done - warmup + 1) % thin == 0:
                    statistics = info._asdict() | group.kernel.statistics(group.state)
                    trace.append(statistics | columns(group.kernel.draw(group.state)))
            self._done += 1
            bar.update()
            if checkpoint and checkpoint.is_due:
                self._save()

    @contextmanager
    def _until_interrupted(self) -> Iterator[None]:
        """Treat Ctrl-C as a request to stop, once there is a draw to return."""
        try:
            yield
        except KeyboardInterrupt:
            if not self._traces or not len(self._traces[-1]):
                raise
            self.is_interrupted = True

    def _bar(self, name: str, total: int | None, done: int) -> tqdm:
        return tqdm(desc=name, total=total, initial=done, disable=not self._progress)

    def _save(self) -> None:
        checkpoint, jit_state = self._keeping.checkpoint, self._plan.jit_state
        if checkpoint is None or 0 < self._done == self._saved or not self.groups:
            return
        is_tuning = self._done < self._plan.size.warmup
        groups = [stored_chains(group, is_tuning) for group in self.groups]
        state = {
            "format": VERSION,
            "groups": encoded(groups, self._rng.device),
            "refused": self.refused,
            "random": self._rng.get_state(),
            "call_counts": jit_state.call_counts,
            "fallbacks": jit_state.fallbacks,
            "faults": jit_state.faults,
            "warnings": sorted({*self.warnings, *self._plan.target.warning_messages()}),
        }
        checkpoint.save(self._done, state, [trace.unsaved() for trace in self._traces])
        self._saved = self._done

    def _stored_state(self) -> dict[str, Any] | None:
        """The checkpoint's latest state that all ranks can go on from, in the present format."""
        if (checkpoint := self._keeping.checkpoint) is None:
            return None
        done = checkpoint.latest
        if (earliest := min(self._ranks.exchange(done))) < self._plan.size.warmup:
            done = earliest
        if (state := checkpoint.state(done)) is None:
            return None
        self._done = self._saved = done
        return migrated(state, done, checkpoint.header["identity"])

    def _resume(self, state: dict[str, Any], init: Tensor | None) -> None:
        plan, checkpoint = self._plan, self._keeping.checkpoint
        assert checkpoint is not None
        groups = decoded(state["groups"], self._rng.device)
        started: list[Any] = [None] * len(groups)
        if any(group["position"] is None for group in groups):  # An early format lacks the start.
            parts = plan.sampler.groups(plan.target, self._share.indices)
            if len(parts) > len(groups):  # Its release did not run the crops of a batch apart.
                parts = [plan.target.only(group["problems"]) for group in groups]
            self.start(init, parts)
            started = self.groups
            if [group.indices for group in started] != [group["problems"] for group in groups]:
                raise ModelError(
                    f"Other problems found a start than in {checkpoint.path}. Resume on a machine "
                    "like the first, or give another path."
                )
        self.groups = [
            restore_chains(plan.sampler, plan.target, stored, self._ranks, chains)
            for stored, chains in zip(groups, started, strict=True)
        ]
        running = {index for group in self.groups for index in group.indices}
        unexplained = {index: NO_START for index in self._share.indices if index not in running}
        self.refused = unexplained | self.refused | state["refused"]
        self.warnings = state["warnings"]
        self._rng.set_state(state["random"])
        plan.jit_state.restore(state["call_counts"])
        plan.jit_state.fallbacks.update(state["fallbacks"])
        plan.jit_state.faults.update(state["faults"])
        self._traces = [Trace(group.indices, self.draws) for group in self.groups]
        for iteration, parcels in checkpoint.draws():
            made = max(0, iteration - plan.size.warmup) // self._keeping.thin
            for trace, parcel in zip(self._traces, parcels, strict=True):
                if not trace.extend(parcel, made):
                    raise checkpoint.damaged("some of its draws are missing")
