"""In-painting and super-resolution with a flow-matching model as the prior. Writes flow.png."""

import sys
from typing import Any

import torch
from matplotlib.figure import Figure

import dgm_infer as dgm
from dgm_infer.operators import Downsample

flow = dgm.pretrained("mnist-flow")  # Or dgm.Flow(my_network, (28, 28), steps=4).
image = flow.simulate(seed=1)["x"][0]
rng = torch.Generator().manual_seed(0)
lengths: Any = (
    {"chains": 4, "draws": 8, "warmup": 5}
    if "--quick" in sys.argv
    else {"chains": 16, "draws": 600}
)

top = image.where(torch.arange(28)[:, None] < 12, torch.nan)
tasks: dict[str, dict[str, Any]] = {
    "In-painting": {"observed": top, "noise": 0.5},
    "Super-resolution": {"observed": Downsample(4)(image), "operator": Downsample(4), "noise": 0.1},
}

figure = Figure(figsize=(12, 2.8), layout="constrained")
for row, (name, task) in zip(figure.subplots(2, 10), tasks.items(), strict=True):
    task["observed"] += task["noise"] * torch.randn(task["observed"].shape, generator=rng)
    result = dgm.sample(dgm.condition(flow, **task), seed=0, **lengths)
    print(f"{name}: largest R-hat of a pixel {result.summary('x')['r_hat'].max():.3f}")
    draws = result["x"].flatten(0, 1)
    panels = {"Truth": image, "Observed": task["observed"], "Mean": draws.mean(0)}
    panels["Twice the sd"] = 2 * draws.std(0)
    panels |= {f"Draw {k + 1}": draws[k * len(draws) // 6] for k in range(6)}
    for axes, (title, picture) in zip(row, panels.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set(facecolor="steelblue", xticks=[], yticks=[])
        axes.set_title(title if name == "In-painting" else "", fontsize=10)
    row[0].set_ylabel(name, fontsize=9)
figure.savefig("flow.png")
