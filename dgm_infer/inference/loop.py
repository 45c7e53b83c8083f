"""The one sampling loop: start, warm-up and draws, on one rank."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.distributed import ProcessGroup, averages, pooling
from dgm_infer.errors import ModelError
from dgm_infer.inference.plan import Plan
from dgm_infer.results.checkpoints.file import Checkpoint
from dgm_infer.results.checkpoints.records import attributes, restored
from dgm_infer.results.trace import Columns, Trace
from dgm_infer.run.chains import Chains


class Keeping(NamedTuple):
    """What is kept of a run, and where."""

    thin: int = 1
    columns: Callable[[Tensor], Columns] = lambda draw: {"inputs": draw}
    checkpoint: Checkpoint | None = None


class Run:
    """Making it runs it. A checkpoint's state is laid over a start that is made again.

    Args:
        start: Gives the started chains of each group of problems, and why some have none.
        ranks: The ranks that share each problem's chains with this one, and so its warm-up.

    Attributes:
        draws: How many each chain would give if nothing stopped it.
        is_interrupted: Whether Ctrl-C ended it, after the first draw.
    """

    def __init__(
        self,
        plan: Plan,
        start: Callable[[], tuple[list[Chains], dict[int, str]]],
        rng: torch.Generator,
        progress: bool,
        keeping: Keeping = Keeping(),  # noqa: B008
        ranks: ProcessGroup = ProcessGroup(),  # noqa: B008
    ) -> None:
        self._plan, self._rng, self._progress = plan, rng, progress
        self._keeping, self._team, self._jit_state = keeping, ranks, plan.jit_state
        self.is_interrupted = False
        with self._jit_state.in_use():
            self.groups, self.refused = start()
            self.draws = min((group.draws for group in self.groups), default=0)
            self._traces = [Trace(group.indices, self.draws) for group in self.groups]
            self._done = self._saved = self._resume()
            if self.groups:
                with pooling(plan.posterior.share if ranks.size > 1 else None):
                    self._warm_up()
                self._draw()

    def parts(self) -> list[tuple[list[int], Columns]]:
        """Each group's problems, with their draws and statistics."""
        return [(trace.indices, trace.columns()) for trace in self._traces]

    def _warm_up(self) -> None:
        checkpoint, iterations = self._keeping.checkpoint, self._plan.warmup
        for bar in self._counting("warm-up", 0, iterations):
            rates = [group.tune(self._done) for group in self.groups]
            self._done += 1
            bar.set_postfix_str(f"accept={rates[0]:.2f}{self.groups[0].status}", False)
            if checkpoint and (averages([checkpoint.is_due])[0] or self._done == iterations):
                self._save()
        averages([0.0])  # No rank saves a draw before all have saved their warm-up.

    def _draw(self) -> None:
        (thin, columns, checkpoint), warmup = self._keeping, self._plan.warmup
        try:
            for _ in self._counting("sampling", warmup, self.draws * thin):
                if len(self._traces[0]) and self.groups[0].spent:
                    break
                for group, trace in zip(self.groups, self._traces, strict=True):
                    info = group.advance(self._done - warmup)
                    if (self._done - warmup + 1) % thin == 0:
                        trace.append(info._asdict() | group.notes | columns(group.draw))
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
        done = min(self._done - first, count)
        with tqdm(desc=name, total=count, initial=done, disable=not self._progress) as bar:
            for _ in range(done, count):
                yield bar
                bar.update()

    def _save(self) -> None:
        if (checkpoint := self._keeping.checkpoint) is None or self._saved == self._done:
            return
        is_tuning = self._done < self._plan.warmup
        state = {
            "problems": [group.indices for group in self.groups],
            "chains": [
                attributes(g, g.saved + g.saved_in_warm_up * is_tuning) for g in self.groups
            ],
            "random": self._rng.get_state(),
            "replays": self._jit_state.call_counts,
            "fallbacks": self._jit_state.fallbacks,
            "faults": self._jit_state.faults,
        }
        checkpoint.save(self._done, state, [trace.unsaved() for trace in self._traces])
        self._saved = self._done

    def _resume(self) -> int:
        """Returns the iterations that are done."""
        if (checkpoint := self._keeping.checkpoint) is None:
            return 0
        done = checkpoint.latest()
        if (earliest := min(self._team.exchange(done))) < self._plan.warmup:
            done = earliest
        if (state := checkpoint.state(done)) is None:
            return 0
        if state["problems"] != [group.indices for group in self.groups]:
            raise ModelError(
                f"Other problems found a start than in {checkpoint.path}. Resume on a machine like "
                "the first, or give another path."
            )
        for group, stored in zip(self.groups, state["chains"], strict=True):
            restored(group, stored, self._rng.device).resumed()
        self._rng.set_state(state["random"])
        if isinstance(state["replays"], dict):
            self._jit_state.restore(state["replays"])
        self._jit_state.fallbacks.update(state.get("fallbacks", {}))  # Format 1 has neither.
        self._jit_state.faults.update(state.get("faults", {}))
        for iteration, parcels in checkpoint.draws():
            made = max(0, iteration - self._plan.warmup) // self._keeping.thin
            for trace, parcel in zip(self._traces, parcels, strict=True):
                if not trace.extend(parcel, made):
                    raise checkpoint.damaged("some of its draws are missing")
        return done
