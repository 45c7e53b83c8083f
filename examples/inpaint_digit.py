"""Complete a digit from its top half, and measure what remains unknown."""

import sys

import torch

import dgm_infer as dgm

vae = dgm.pretrained("mnist-vae")
image = vae.simulate(seed=3)["x"][0]
top_half = torch.arange(28)[:, None] < 14
draws = 8 if "--quick" in sys.argv else 500

result = dgm.sample(dgm.condition(vae, image, mask=top_half), draws=draws, seed=0)

print(result.summary())
hidden = result.completed()[..., 14:, :]
print(f"The least certain pixel has sd {hidden.std((0, 1)).max():.2f}.")
