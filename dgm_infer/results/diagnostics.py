"""Decide whether a run can be trusted."""

from typing import NamedTuple

import torch
from scipy.stats import rankdata
from torch import Tensor

from dgm_infer.errors import listed
from dgm_infer.results.modes import Mode, modes_among
from dgm_infer.results.pinned import without_drift
from dgm_infer.results.result import Result
from dgm_infer.results.summary import FEWEST_DRAWS, as_real, diagnose, label_of
from dgm_infer.targets.base import LARGEST_DENSE_METRIC

MAX_R_HAT, MIN_ESS = 1.05, 100
WEIGHT_TOLERANCE = 0.03  # For two standard errors of a mode's weight.
LEAST_JUDGED = 0.03  # The weight from which a mode must have mixed.
MAX_FAILED, MAX_DIVERGING = 0.3, 0.01  # Shares of the proposals.
SUSPECTS = 3  # A variable's entries that get full diagnostics, for their centre and for spread.
# A chain is apart if its mean normal score is past both: a bound, and a multiple of the others' sd.
APART, APART_IN_SDS, FEWEST_CHAINS, FEWEST_APART_DRAWS = 1.0, 7.0, 8, 20
USUAL_ACCEPTANCE, LONGEST_STAY = 0.5, 40  # At that rate, so many rejections in a row are no chance.
CONSTANT = 1e-6  # An output that varies by less than this share of its size was conditioned on.
COARSEST_ENERGY = 0.2  # The spacing of floats at which an accept step is no longer to be trusted.


def convergence_warnings(result: Result) -> list[str]:
    """A message on mixing and one on failures, where `result` should not be trusted for those."""
    if (draws := result.stats["energy"].shape[-1]) < 2 * FEWEST_DRAWS:
        return [f"{draws} draws are too few to judge convergence. Ask for more `draws`."]
    batch = result._metadata.batch
    problems = {k: result.problem(k) for k in result._sampled} if batch else {0: result}
    found = [
        {index: " ".join(lines) for index, each in problems.items() if (lines := test(each))}
        for test in (_mixing, _failures)
    ]
    return [listed(messages, batch) for messages in found if messages]


def _failures(result: Result) -> list[str]:
    found = [] if result._weights is None else result._weights.warning_messages()
    draws = result.stats["energy"].shape[1]
    if stuck := int((~result.stats["accepted"].any(1)).sum()):
        found.append(f"{stuck} chain(s) never moved. Try a longer `warmup` or a smaller step.")
    elif trapped := _trapped(result.stats["accepted"]):
        found.append(
            f"{trapped} chain(s) stood still for a long stretch while the rest moved, so a part of "
            "the posterior is not being explored. Try a longer `warmup` or a smaller step."
        )
    shares = {cause: float(n.float().mean()) / draws for cause, n in result.failures.items()}
    if sum(shares.values()) > MAX_FAILED:
        causes = ", ".join(f"{cause} {share:.0%}" for cause, share in shares.items() if share)
        advice = "Try a longer `warmup`, a smaller step or `dtype=torch.float64`."
        if shares["non_finite"] > MAX_FAILED:
            advice += (
                " If the density has a wall, as for an inequality or an exact censored value, a "
                "smooth likelihood or a `support` in its place mixes faster."
            )
        if result.simulations:
            advice = "Fix the simulator, or narrow the prior."
        cost = "so parts of the posterior may be out of reach"
        found.append(f"Many proposals failed ({causes}), {cost}. {advice}")
    else:
        found += divergence_warnings(shares["diverging"], result.sampler.advice_on_divergences)
    energy = result.stats["energy"]
    if (size := float(energy.abs().nanmedian())) * torch.finfo(energy.dtype).eps > COARSEST_ENERGY:
        found.append(
            f"The log density is about {size:.2g} in size, too large for {energy.dtype} to resolve "
            "its changes. Pass `dtype=torch.float64`, or subtract a constant from it."
        )
    return found


def divergence_warnings(share: float, advice: str) -> list[str]:
    """A message that ends in `advice`, if this `share` of diverging proposals is too large."""
    if not share > MAX_DIVERGING:
        return []
    return [
        f"{share:.1%} of the proposals diverged, so the chains may be missing a narrow part of the "
        f"posterior, such as the neck of a funnel. {advice}"
    ]


def _trapped(accepted: Tensor) -> int:
    """How many chains of `(chain, draw)` rejected far too long for the others' acceptance."""
    if accepted.float().mean(1).median() < USUAL_ACCEPTANCE:
        return 0
    places = torch.arange(1, accepted.shape[1] + 1, device="cpu")
    longest = (places - (places * accepted).cummax(1).values).amax(1)
    return int((longest > max(LONGEST_STAY, accepted.shape[1] // 4)).sum())


def _mixing(result: Result) -> list[str]:
    return [message] if (message := judge_mixing(result).message) else []


class Mixing(NamedTuple):
    """Whether the chains mixed within each of the `modes`, and the warning if anything failed."""

    modes: list[Mode]
    has_mixed: bool
    message: str


def judge_mixing(result: Result) -> Mixing:
    """Judge one problem. Chains may differ by their modes, if the weights of those are known."""
    if result.stats["energy"].shape[-1] < 2 * FEWEST_DRAWS:
        return Mixing([], False, "There are too few draws to judge.")
    record = result._variables.draws
    named = {name: result[name] for name in (result if record is None else result._unobserved())}
    hidden = {}
    if record is not None:
        named |= _output_to_judge(result)
        if not any(torch.equal(result.inputs, each) for each in named.values()):
            hidden["inputs"] = result.inputs
        if (states := record[..., result._variables.input_dim :]).numel():
            hidden["states at the observation times"] = states
    named, hidden = (without_drift(result.sampler, each) for each in (named, hidden))
    energy = result.stats["energy"] if result._weights is None else None
    complaint = _disagreement(result, named | hidden, energy)
    modes = result._modes() if complaint or result.sampler.weighs_modes else []
    if complaint and modes:
        # Modes of the inputs that no named variable shows, such as mirror images, do no harm.
        finer = modes_among(hidden) if hidden else modes
        if len(finer) > 1 or len(modes) > 1:
            within = _within(result, modes, named, None) if named else ""
            within = within or _within(result, finer, hidden, energy)
            complaint = within and (within if len(modes) > 1 else complaint)
    if complaint:
        return Mixing(modes, False, complaint)
    return Mixing(modes, True, _doubt_of_weights(modes))


def _output_to_judge(result: Result) -> dict[str, Tensor]:
    """The output, if the inputs are so many that a slow direction would show in none of them."""
    name, variables = result._metadata.output, result._variables
    if variables.input_dim <= LARGEST_DENSE_METRIC or result._weights is not None:
        return {}
    if (draws := variables.some_entries(name)) is None or not draws.is_floating_point():
        return {}
    low, high = draws.amin((0, 1)), draws.amax((0, 1))
    if not (varies := high - low > CONSTANT * (1 + high.abs())).any():
        return {}
    return {name if name in variables.held else f"a sample of {name}": draws.where(varies, 0.0)}


def _within(
    result: Result, modes: list[Mode], named: dict[str, Tensor], energy: Tensor | None
) -> str:
    """The first complaint about the draws inside one of `modes`, taken chain by chain."""
    for mode in (each for each in modes if each.weight >= LEAST_JUDGED):
        counts = mode.contains.sum(1)
        length = max(int(counts[counts > 0].median()) * 3 // 4, 2 * FEWEST_DRAWS)
        if not len(chains := (counts >= length).nonzero()):
            continue
        places = mode.contains[chains[:, 0]].logical_not().argsort(dim=1, stable=True)[:, :length]
        own = {name: draws[chains, places] for name, draws in named.items()}
        where = f" within one of {len(modes)} separate modes, of weight {mode.weight:.2f}"
        own_energy = None if energy is None else energy[chains, places]
        if complaint := _disagreement(result, own, own_energy, where, chains[:, 0].tolist()):
            return complaint
    return ""


def _doubt_of_weights(modes: list[Mode]) -> str:
    is_by_chance = any(mode._is_by_chance for mode in modes)
    if not is_by_chance and all(2 * mode.stderr <= WEIGHT_TOLERANCE for mode in modes):
        return ""
    weights = ", ".join(f"{mode.weight:.2f} ± {mode.stderr:.2f}" for mode in modes[:6])
    remedy = "Ask for more `chains` or `draws`, or a higher `ess`."
    if is_by_chance:
        remedy = (
            "Chains seldom cross, so the weights rest on where they began, and a light mode may "
            "even hold most of the mass. Try `SimulatedTempering()`."
        )
    return (
        f"The chains disagree on the weights of {len(modes)} separate modes. Each mode has mixed, "
        f"but their weights ({weights}) are not known to within {WEIGHT_TOLERANCE}. {remedy}"
    )


def _disagreement(
    result: Result,
    named: dict[str, Tensor],
    energy: Tensor | None,
    where: str = "",
    chains: list[int] | None = None,
) -> str:
    """What is wrong with the mixing of `named`, which are of `chains` or else of all."""
    labels: list[str] = []
    columns: list[Tensor] = []
    if not named and energy is not None:
        named = {"the energy": energy}
    for name, draws in as_real(named).items():
        flat = draws.reshape(*draws.shape[:2], -1)
        for index in suspects(flat):
            # A normal variable is one of the inputs: one look is enough.
            if not any(torch.equal(flat[..., index].double(), seen) for seen in columns):
                labels.append(label_of(name, index, draws.shape[2:]))
                columns.append(flat[..., index].double())
    table = diagnose(torch.stack(columns, dim=-1), briefly=True)
    r_hat, ess = table["r_hat"].nan_to_num(1.0, 1e9), table["ess_bulk"].nan_to_num(torch.inf)
    if r_hat.max() > MAX_R_HAT:
        other = result.sampler.advice_on_mixing(result._metadata) + _black_box_advice(result)
        return (
            f"The chains disagree{where}: R-hat is {r_hat.max():.3g} for "
            f"{labels[int(r_hat.argmax())]}, above {MAX_R_HAT}, so they have not mixed. Try more "
            f"`draws` and `warmup`.{other}"
        )
    if energy is not None:
        labels.append("the energy")
        columns.append(energy.double())
    apart = {label: _chains_apart(draws) for label, draws in zip(labels, columns, strict=True)}
    if count := len(apart[label := max(apart, key=lambda each: len(apart[each]))]):
        numbers = [chains[k] if chains else k for k in apart[label][:5]]
        some = ", ".join(map(str, numbers)) + (" and others" if count > 5 else "")
        return (
            f"The chains disagree{where}: {count} of {len(columns[0])} (chain {some}) stay apart "
            f"from the rest in {label}, though too few to show in R-hat. They are stuck, or have "
            "found another mode, which may even hold most of the mass. Compare their "
            '`stats["energy"]` with the others\', and try `SimulatedTempering()` or an `init`.'
        )
    if ess.min() < MIN_ESS:
        return (
            f"There are only {ess.min():.0f} effective samples of {labels[int(ess.argmin())]}"
            f"{where}. Ask for more `draws` or `chains`.{_black_box_advice(result)}"
        )
    return ""


def _black_box_advice(result: Result) -> str:
    if not result.simulations:
        return ""
    advice = " More `replicates` or a wider `epsilon` help."
    if result.simulations["failed"]:
        advice += " Some simulations failed, and a region where they do may split the posterior."
    return advice


def _chains_apart(draws: Tensor) -> list[int]:
    """The chains of `(chain, draw)` that keep to one tail, or to the very centre, of all draws.

    R-hat averages over the chains, so among a hundred it misses a few that are somewhere else.
    """
    if len(draws) < FEWEST_CHAINS or draws.shape[1] < FEWEST_APART_DRAWS or draws.isnan().any():
        return []
    draws = draws[:, :: 1 + draws.shape[1] // 256]
    is_apart = torch.zeros_like(draws[:, 0], dtype=torch.bool)
    for values in (draws, (draws - draws.median()).abs()):
        ranks = torch.from_numpy(rankdata(values.numpy())).view_as(values)
        scores = torch.special.ndtri((ranks - 0.5) / ranks.numel()).mean(1)
        distances = (scores - scores.median()).abs()
        sd = 1.4826 * distances.median()
        is_apart |= distances > max(APART, APART_IN_SDS * float(sd))
    return is_apart.nonzero()[:, 0].tolist()


def suspects(draws: Tensor) -> list[int]:
    """The columns of `(chain, draw, k)` whose half-chains differ most in centre or in spread.

    Ranking every column for the full diagnostics can take as long as sampling did.
    """
    half = draws.shape[1] // 2
    scores = []
    for block in draws[:, : 2 * half].split(16, dim=-1):
        halves = block.reshape(-1, half, block.shape[-1]).double()
        views = (halves, (halves - halves.mean((0, 1))).abs())
        scores.append(torch.stack([v.mean(1).var(0) / v.var(1).mean(0) for v in views]))
    score = torch.cat(scores, dim=1).nan_to_num(-1.0)
    return sorted(set(score.topk(min(SUSPECTS, score.shape[1])).indices.flatten().tolist()))
