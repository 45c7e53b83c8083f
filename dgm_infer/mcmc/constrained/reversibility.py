"""The projections of a constrained trajectory, with the check that each can be reversed."""

from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.geometry.base import Geometry
from dgm_infer.manifolds.projection import REVERSAL, Projection, Projector
from dgm_infer.manifolds.system import ConstrainedSystem
from dgm_infer.mcmc.kernel import Failure, flag


class CheckedProjections:
    """Records in `failure` `(chain,)` what algorithm 1 would throw as an error.

    A step's reversal and the next step start at one point, so they are projected in one batch.
    A reversal is therefore only checked by the next call of `project`, or by `finish`.
    """

    def __init__(self, system: ConstrainedSystem, projector: Projector, failure: Tensor) -> None:
        self._system, self._projector, self._failure = system, projector, failure
        self._reversal: tuple[Tensor, Geometry, Tensor] | None = None

    def project(self, free: Tensor, geometry: Geometry, start: Tensor) -> Tensor:
        """`free`, moved onto the manifold along the normals at `start`. A failed chain stays."""
        (end,) = self._solve([free], geometry)
        self._failure = flag(self._failure, end.non_finite, Failure.NON_FINITE)
        self._failure = flag(self._failure, ~end.converged, Failure.PROJECTION_FAILED)
        return select(self._failure == 0, end.position, start)

    def require_return(self, free: Tensor, geometry: Geometry, origin: Tensor) -> None:
        """Fail the chains for which the projection of `free` does not come back to `origin`."""
        self._reversal = free, geometry, origin

    def finish(self) -> Tensor:
        """Each chain's failure, once the last reversal is checked."""
        if self._reversal is not None:
            self._solve([], self._reversal[1])
        return self._failure

    def _solve(self, points: list[Tensor], geometry: Geometry) -> list[Projection]:
        wanted = self._failure == 0
        if self._reversal is None:
            return self._projector(self._system, points, geometry, wanted)
        free, _, origin = self._reversal
        self._reversal = None
        back, *ends = self._projector(self._system, [free, *points], geometry, wanted)
        self._failure = flag(self._failure, ~has_returned(back, origin), Failure.NOT_REVERSIBLE)
        return ends


def has_returned(back: Projection, origin: Tensor) -> Tensor:
    """Whether each chain's reversed step came `back` to its `origin`."""
    return back.converged & ((back.position - origin).abs().amax(-1) <= REVERSAL[origin.dtype])
