"""Draw docs/speed.png, the README's chart, from the first table of docs/benchmarks.md."""

import re

from matplotlib.figure import Figure

from benchmarks.repository import ROOT

COLOURS = {"NumPyro": "tab:blue", "BlackJAX": "tab:green", "Pyro": "tab:purple", "Mici": "tab:red"}


def headline_ratios() -> list[tuple[str, str, list[float]]]:
    """For each row of the table: the task, the peer, and the ratio in each run."""
    page = (ROOT / "docs" / "benchmarks.md").read_text()
    lines = re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE)[0].splitlines()[2:]
    rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [
        (re.sub(r"\[(.*)\]\(.*\)", r"\1", task), peer, [*map(float, ratios.split(","))])
        for task, peer, ratios, *_ in rows
    ]


def main() -> None:
    rows = headline_ratios()
    figure = Figure(figsize=(9, 0.9 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, (_, peer, ratios) in enumerate(rows):
        colour = COLOURS[peer]
        axes.barh(place, min(ratios) - 1, left=1, height=0.55, color=colour, alpha=0.3)
        axes.plot(ratios, [place] * len(ratios), "o", color=colour, markersize=5)
        span = " to ".join(f"{each:g}" for each in sorted({min(ratios), max(ratios)}))
        axes.text(1.1 * max(ratios), place, f"{span} × {peer}", va="center", fontsize=9)
    axes.set_yticks(range(len(rows)), [task for task, *_ in rows])
    axes.set(xscale="log", xlim=(1, 1500), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xticks([1, 3, 10, 30, 100, 300], ["1", "3", "10", "30", "100", "300"])
    axes.set_xlabel("Times as fast as the peer, on two CPU cores. Each dot is one run.")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
