"""One decoder, four inverse problems. Writes measurements.png."""

import sys
from typing import Any

import torch
from matplotlib.figure import Figure
from torch.distributions import LogNormal

import dgm_infer as dgm
from dgm_infer.operators import Blur, Downsample, RandomProjection

vae = dgm.pretrained("mnist-vae")
image = vae.simulate(seed=3)["x"][0]
rng = torch.Generator().manual_seed(0)
lengths: Any = (
    {"chains": 4, "draws": 8, "warmup": 5}
    if "--quick" in sys.argv
    else {"chains": 32, "draws": 400}
)


def measured(operator: torch.nn.Module, noise: float) -> dict[str, Any]:
    clean = operator(image)
    observed = clean + noise * torch.randn(clean.shape, generator=rng)
    return {"observed": observed, "operator": operator, "noise": noise}


tasks: dict[str, dict[str, Any]] = {
    "In-painting": {"observed": image.where(torch.arange(28)[:, None] < 14, torch.nan)},
    "Super-resolution": measured(Downsample(4), 0.05),
    # Here the noise level is unknown, so it gets a prior.
    "Deblurring": measured(Blur(2.5), 0.1) | {"noise": LogNormal(-2.0, 1.0)},
    "Compressed sensing": measured(RandomProjection((28, 28), 40), 0.2),
}

figure = Figure(figsize=(8, 6), layout="constrained")
for row, (name, task) in zip(figure.subplots(4, 6), tasks.items(), strict=True):
    result = dgm.sample(dgm.condition(vae, **task), seed=0, **lengths)
    print(f"{name}: largest R-hat {result.summary()['r_hat'].max():.3f}")
    if "noise" in result:
        print(f"The noise was 0.1, and is inferred as {result['noise'].mean():.3f}.")
    draws, seen = result["x"], task["observed"]
    seen = seen if seen.ndim == 2 else seen.view(5, 8)
    pictures = [image, seen, draws.mean((0, 1)), *draws[:3, -1]]
    for axes, picture, title in zip(
        row, pictures, ["Truth", "Observed", "Mean"] + 3 * ["Draw"], strict=True
    ):
        axes.imshow(picture, cmap="gray")
        axes.set(
            facecolor="steelblue",
            xticks=[],
            yticks=[],
            title=title if name == "In-painting" else None,
        )
    row[0].set_ylabel(name)
figure.savefig("measurements.png")
