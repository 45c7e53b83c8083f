"""The report on a pose: its fit, the mixing of its chains, and the ambiguities in depth."""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.models.skeleton import JOINTS, NAMES, PARENTS
from dgm_infer.results.diagnostics import MAX_R_HAT, Mixing
from dgm_infer.results.summary import diagnose

MIXED, MODES, UNMIXED = "mixed", "separate modes", "not mixed"
STRANDED = 3.0  # A chain is stuck if its mean χ² is this many χ² sds above the best chains'.
POOR_FIT = 2.0  # The root mean square error, in the keypoints' sds, that earns a warning.
LEANING = 0.25  # A bone points in depth if its extent in depth is over this share of its length.
LEAST_SHARE = 0.05  # A bone is ambiguous if at least this share of draws points each way.
LIMBS = ("upper_arm", "forearm", "thigh", "shin")


class Report(NamedTuple):
    """An assessment of a pose's draws. `verdict` is `MIXED`, `MODES` or `UNMIXED`."""

    verdict: str
    fit: float  # The root mean square reprojection error, in the keypoints' sds.
    stranded: int  # The number of chains that are stuck at a poor fit.
    r_hat: float
    lines: list[str]
    warnings: list[str]


def assess(joints: Tensor, errors: Tensor, mixing: Mixing) -> Report:
    """Describe `joints` `(chain, draw, 19, 3)`, with standardised `errors` `(chain, draw, m)`."""
    squares = errors.double().square().sum(-1)
    fit = float(squares.mean() / errors.shape[-1]) ** 0.5
    excess = squares.mean(1) - squares.mean(1).quantile(0.25)
    stranded = int((excess > STRANDED * (2 * errors.shape[-1]) ** 0.5).sum())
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
    spread = 1000 * joints[:, :, 1:].std((0, 1), correction=0).mean(0)
    lines = [
        f"Fit: the reprojections miss the keypoints by {fit:.2f} of their standard deviations.",
        f"Chains: {verdict} ({figures}): {why}.",
        *(f"Mode {k}: {mode}." for k, mode in enumerate(mixing.modes) if mode.weight < 1),
        f"Joints' sd: {spread[:2].mean():.0f} mm in the picture, {spread[2]:.0f} mm in depth.",
        *(_ambiguities(joints) or ["No limb is seen to point both ways in depth."]),
    ]
    warnings = []
    if verdict == UNMIXED:
        warnings.append(f"Failure to mix ({figures}): {why}. Try more `draws` and `warmup`.")
    elif mixing.message:
        warnings.append(mixing.message)
    if fit > POOR_FIT:
        warnings.append(
            f"No pose was found that fits the keypoints: they are {fit:.1f} standard deviations "
            "off. Look for swapped or stray joints and check the cameras, or raise `noise`."
        )
    return Report(verdict, fit, stranded, r_hat, lines, warnings)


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
