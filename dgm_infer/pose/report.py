"""The report on a pose: its fit, stray keypoints, its chains' mixing, and ambiguities in depth."""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.models.skeleton import JOINTS, NAMES, PARENTS
from dgm_infer.pose.keypoint_error import Suspects, find_suspects, log_density
from dgm_infer.results.diagnostics import MAX_R_HAT, Mixing
from dgm_infer.results.summary import diagnose

MIXED, MODES, UNMIXED = "mixed", "separate modes", "not mixed"
STRANDED = 3.0  # A chain is stuck if its mean χ² is this many χ² sds above the best chains'.
POOR_FIT = 2.0  # The root mean square error, in the keypoints' sds, that earns a warning.
MOST_STRAY = 0.25  # A larger share of distrusted keypoints earns it too.
LEANING = 0.25  # A bone points in depth if its extent in depth is over this share of its length.
LEAST_SHARE = 0.05  # A bone is ambiguous if at least this share of draws points each way.
LIMBS = ("upper_arm", "forearm", "thigh", "shin")


class Report(NamedTuple):
    """An assessment of a pose's draws. `verdict` is `MIXED`, `MODES` or `UNMIXED`."""

    verdict: str
    fit: float  # The root mean square reprojection error of the keypoints that count, in sds.
    stranded: int  # The number of chains that are stuck at a poor fit.
    r_hat: float
    spread: tuple[float, float]  # The joints' mean sd in the picture and in depth, in mm.
    suspects: Suspects
    doubts: list[str]  # The lines that name stray and swapped keypoints.
    lines: list[str]
    mixing_warning: str
    fit_warning: str

    @property
    def warnings(self) -> list[str]:
        return [message for message in (self.mixing_warning, self.fit_warning) if message]


def assess(
    joints: Tensor,
    reprojected: Tensor,
    pixels: Tensor,
    noise: Tensor,
    mixing: Mixing,
    is_gaussian: bool = False,
) -> Report:
    """Describe `joints` `(chain, draw, 19, 3)`, which are `reprojected` to fit `pixels`.

    `pixels` and their sds `noise` are `(view, 19, 2)`. Unless the error `is_gaussian`, the fit
    leaves out the keypoints that are distrusted.
    """
    detected = pixels[..., 0].isfinite()
    suspects = find_suspects(reprojected, pixels, noise)
    errors = ((reprojected - pixels) / noise).square().sum(-1)[:, :, detected].double()
    trusted = ~suspects.distrusted[detected]
    counted = errors if is_gaussian or not trusted.any() else errors[..., trusted]
    fit = float(counted.mean(-1).median() / 2) ** 0.5
    squares = (errors if is_gaussian else -2 * log_density(errors)).sum(-1)
    excess = squares.mean(1) - squares.mean(1).quantile(0.25)
    stranded = int((excess > STRANDED * (4 * errors.shape[-1]) ** 0.5).sum())
    columns = torch.cat([squares[..., None], joints[:, :, 1:].flatten(2).double()], dim=-1)
    table = diagnose(columns, briefly=True)
    r_hat, ess = float(table["r_hat"].max()), float(table["ess_bulk"].min())
    figures = f"R-hat {r_hat:.2f}, ESS {ess:.0f}"
    if stranded:
        verdict, why = UNMIXED, f"{stranded} chain(s) sit where the keypoints fit badly"
    elif not mixing.has_mixed:
        verdict, why = UNMIXED, "the chains are still moving, so the spread is not to be trusted"
    elif len(mixing.modes) > 1 and r_hat >= MAX_R_HAT:
        known = "are rough" if mixing.message else "are known"
        verdict, why = MODES, f"each has mixed, so the ambiguity is real, and their weights {known}"
    else:
        verdict, why = MIXED, "all chains cover the same poses, so the spread is real ambiguity"
    sds = 1000 * joints[:, :, 1:].std((0, 1), correction=0).mean(0)
    spread = float(sds[:2].mean()), float(sds[2])
    doubts = _doubts(suspects, is_gaussian)
    which = "trusted keypoints" if counted.shape != errors.shape else "keypoints"
    lines = [
        f"Fit: the reprojections miss the {which} by {fit:.2f} of their standard deviations.",
        *(doubts or ["No keypoint is distrusted."]),
        f"Chains: {verdict} ({figures}): {why}.",
        *(f"Mode {k}: {mode}." for k, mode in enumerate(mixing.modes) if mode.weight < 1),
        f"Joints' sd: {spread[0]:.0f} mm in the picture, {spread[1]:.0f} mm in depth.",
        *(_ambiguities(joints) or ["No limb is seen to point both ways in depth."]),
    ]
    mixing_warning = mixing.message
    if verdict == UNMIXED:
        mixing_warning = f"Failure to mix ({figures}): {why}. Try more `draws` and `warmup`."
    warnings = mixing_warning, _fit_warning(fit, trusted, is_gaussian)
    return Report(verdict, fit, stranded, r_hat, spread, suspects, doubts, lines, *warnings)


def _fit_warning(fit: float, trusted: Tensor, is_gaussian: bool) -> str:
    if fit > POOR_FIT:
        cause = f"they are {fit:.1f} standard deviations off"
    elif (strays := int((~trusted).sum())) > (0 if is_gaussian else MOST_STRAY * len(trusted)):
        cause = f"{strays} of the {len(trusted)} are far from the rest's pose"
    else:
        return ""
    return (
        f"No pose was found that fits the keypoints: {cause}. Look for swapped or stray joints, "
        "check the joints' order and the cameras, or raise `noise`."
    )


def _doubts(suspects: Suspects, is_gaussian: bool) -> list[str]:
    def in_view(view: int) -> str:
        return f" in view {view + 1}" if len(suspects.distrusted) > 1 else ""

    lines = []
    if named := [
        f"{NAMES[joint]}{in_view(view)} ({suspects.misses[view, joint]:.3g} pixels off)"
        for view, joint in suspects.distrusted.nonzero().tolist()
    ]:
        effect = "Gaussian errors let these bend" if is_gaussian else "These count for little in"
        lines.append(f"Distrusted: {', '.join(named)}. {effect} the pose.")
    for view, parts in suspects.swaps:
        pairs = ", and ".join(f"left_{part} with right_{part}" for part in parts)
        lines.append(f"Likely left–right swap{in_view(view)}: exchanging {pairs} fits far better.")
    return lines


def _ambiguities(joints: Tensor) -> list[str]:
    lines = []
    for index, joint in enumerate(JOINTS):
        if joint.bone in LIMBS:
            bone = joints[:, :, index] - joints[:, :, PARENTS[index]]
            lean = bone[..., 2] / bone.norm(dim=-1)
            sides = torch.stack([lean > LEANING, lean < -LEANING])
            towards, away = sides.float().mean((1, 2)).tolist()
            if min(towards, away) >= LEAST_SHARE:
                limb = f"{NAMES[index].split('_')[0]} {joint.bone.replace('_', ' ')}"
                lines.append(
                    f"Depth ambiguity: the {limb} points towards the camera in {towards:.0%} of "
                    f"draws and away in {away:.0%}; {sides.any(2).all(0).float().mean():.0%} of "
                    "chains saw both."
                )
    return lines
