"""The report on a clip, from those on its frames."""

from collections import Counter
from collections.abc import Sequence

from dgm_infer.pose.report import UNMIXED, Report

MOST_LISTED = 20  # The most frames that a line names, and the most lines on single frames.


def summarise(frames: Sequence[int], reports: dict[int, Report]) -> tuple[list[str], list[str]]:
    """The report's lines and warnings. `reports` has the sampled `frames`, by their places."""
    by_frame = [(frames[place], report) for place, report in reports.items()]
    verdicts = Counter(report.verdict for report in reports.values())
    fits = sorted(report.fit for report in reports.values())
    across, deep = (sum(each.spread[k] for each in reports.values()) / len(fits) for k in (0, 1))
    lines = [
        f"Frames: {len(reports)} of {len(frames)} were sampled, each with a posterior of its own.",
        f"Fit: the reprojections miss the trusted keypoints by {fits[0]:.2f} to {fits[-1]:.2f} of "
        "their standard deviations.",
        f"Chains: {', '.join(f'{verdict} in {count}' for verdict, count in verdicts.items())} of "
        f"the frames. The largest R-hat is {max(each.r_hat for each in reports.values()):.2f}.",
        f"Joints' sd: {across:.0f} mm in the picture, {deep:.0f} mm in depth.",
    ]
    doubts = [f"Frame {number}: {line}" for number, each in by_frame for line in each.doubts]
    lines += doubts[:MOST_LISTED] or ["No keypoint is distrusted."]
    if len(doubts) > MOST_LISTED:
        rest = sorted({number for number, each in by_frame if each.doubts})
        lines.append(f"In all, keypoints are distrusted in {_listed(rest)}.")
    warnings = []
    if absent := [number for place, number in enumerate(frames) if place not in reports]:
        warnings.append(
            f"The joints are NaN in {_listed(absent)}, where the person was not found or has too "
            "few keypoints."
        )
    unmixed = [number for number, each in by_frame if each.verdict == UNMIXED]
    for messages in (
        {k: each.mixing_warning for k, each in by_frame if k in unmixed},
        {k: each.mixing_warning for k, each in by_frame if k not in unmixed},
        {k: each.fit_warning for k, each in by_frame},
    ):
        if numbers := [number for number, message in messages.items() if message]:
            first = f". In frame {numbers[0]}" if len(numbers) > 1 else ""
            warnings.append(f"In {_listed(numbers)}{first}: {messages[numbers[0]]}")
    return lines, warnings


def _listed(numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - MOST_LISTED} more" if len(numbers) > MOST_LISTED else ""
    noun = "frames" if len(numbers) > 1 else "frame"
    return f"{noun} {', '.join(map(str, numbers[:MOST_LISTED]))}{more}"
