"""The one sampling loop: start, warm-up and draws, on one rank."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.distributed import ALONE, ProcessGroup
from dgm_infer.errors import ModelError
from dgm_infer.inference.plan import Plan
from dgm_infer.results.checkpoints.file import VERSION, Checkpoint
from dgm_infer.results.checkpoints.migration import NO_START, migrated
from dgm_infer.results.checkpoints.records import decoded, encoded, restore_chains, stored_chains
from dgm_infer.results.trace import Columns, Trace
from dgm_infer.samplers.chains import Chains, start_chains
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.problem import require_a_survivor


class Keeping(NamedTuple):
    """What is kept of a run, and where."""

    thin: int = 1
    columns: Callable[[Tensor], Columns] = lambda draw: {"inputs": draw}
    checkpoint: Checkpoint | None = None


class Run:
    """The chains of each group of problems, and their draws so far.

    Args:
        indices: The problems that fall to this rank. By default, all.
        ranks: The processes that share each problem's chains with this one, and so its warm-up.

    Attributes:
        refused: By index, why some problems have no chains.
        earlier_warnings: What the target had to say before the run was resumed.
        is_interrupted: Whether Ctrl-C ended it, after the first draw.
    """

    def __init__(
        self,
        plan: Plan,
        rng: torch.Generator,
        progress: bool,
        keeping: Keeping = Keeping(),  # noqa: B008
        indices: Sequence[int] | None = None,
        ranks: ProcessGroup = ALONE,
    ) -> None:
        self._plan, self._rng, self._progress = plan, rng, progress
        self._keeping, self._ranks = keeping, ranks
        self._indices = plan.target.indices if indices is None else indices
        self.groups: list[Chains] = []
        self.refused = dict(plan.target.metadata.refused)
        self.earlier_warnings: list[str] = []
        self.is_interrupted = False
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

    def start(self, init: Tensor | None) -> None:
        """Find each group's initial states."""
        sampler, target, (chains, draws, _) = self._plan.sampler, self._plan.target, self._plan.size
        with tqdm(desc="start", unit=" stages", disable=not self._progress) as bar:
            for part in sampler.groups(target, self._indices):
                inputs = None if init is None else init[part.indices].flatten(0, 1)
                options = StartOptions(chains, draws, inputs, self._ranks.share, bar)
                group, refused = start_chains(sampler, part, options, self._rng, self._ranks)
                self.groups += [group] if group else []
                self.refused |= refused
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
        first = self.groups[0]
        for bar in self._counting("warm-up", 0, iterations):
            rates = [group.warm_up(self._done, iterations, self._rng) for group in self.groups]
            self._done += 1
            bar.set_postfix_str(f"accept={rates[0]:.2f}{first.kernel.status(first.state)}", False)
            is_last = self._done == iterations
            if checkpoint and (self._ranks.averages([checkpoint.is_due])[0] or is_last):
                self._save()
        self._ranks.averages([0.0])  # No rank saves a draw before all have saved their warm-up.

    def _draw(self) -> None:
        thin, columns, checkpoint = self._keeping
        warmup, first = self._plan.size.warmup, self.groups[0]
        try:
            for _ in self._counting("sampling", warmup, self.draws * thin):
                if len(self._traces[0]) and first.kernel.exhausted(first.state):
                    break
                for group, trace in zip(self.groups, self._traces, strict=True):
                    info = group.step(self._rng)
                    if (self._done - warmup + 1) % thin == 0:
                        statistics = info._asdict() | group.kernel.statistics(group.state)
                        trace.append(statistics | columns(group.kernel.draw(group.state)))
                self._done += 1
                if checkpoint and checkpoint.is_due:
                    self._save()
        except KeyboardInterrupt:
            if not len(self._traces[-1]):
                raise
            self.is_interrupted = True
        else:
            self._save()

    def _counting(self, name: str, first: int, count: int) -> Iterator[tqdm]:
        """A progress bar, once for each iteration still to do of `count` that begin at `first`."""
        done = min(self._done - first, count)
        with tqdm(desc=name, total=count, initial=done, disable=not self._progress) as bar:
            for _ in range(done, count):
                yield bar
                bar.update()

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
            "warnings": sorted({*self.earlier_warnings, *self._plan.target.warning_messages()}),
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
            self.start(init)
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
        unexplained = {index: NO_START for index in self._indices if index not in running}
        self.refused = unexplained | self.refused | state["refused"]
        self.earlier_warnings = state["warnings"]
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
