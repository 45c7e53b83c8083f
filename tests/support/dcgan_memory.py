"""Peak memory of a short run on a full-size DCGAN, with half of a 64×64×3 picture observed."""

import argparse
import resource
import time
import warnings
from itertools import pairwise

import torch
from torch import nn

import dgm_infer as dgm

SAMPLERS: dict[str, dgm.HMC | dgm.ConstrainedHMC] = {
    "hmc": dgm.HMC(step_size=0.005, steps=4),
    "constrained": dgm.ConstrainedHMC(step_size=0.02, steps=1),
}


def dcgan() -> nn.Module:
    """An untrained DCGAN, with batch statistics set so its images vary like a trained one's."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise((100, 512, 256, 128, 64)):
        stride, padding = (2, 1) if layers else (1, 0)
        layers.append(nn.ConvTranspose2d(inputs, outputs, 4, stride, padding, bias=False))
        layers += [nn.BatchNorm2d(outputs, momentum=None), nn.ReLU(inplace=True)]
    model = nn.Sequential(*layers, nn.ConvTranspose2d(64, 3, 4, 2, 1, bias=False), nn.Tanh())
    with torch.no_grad():
        model(torch.randn(32, 100, 1, 1))
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sampler", choices=SAMPLERS)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--skip-start", action="store_true", help="begin at the true latents")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    torch.manual_seed(0)
    decoder, sampler = dgm.Decoder(dcgan(), (100, 1, 1), noise=0.1), SAMPLERS[options.sampler]
    truth = decoder.simulate(seed=1)
    image, init = truth["x"][0], truth["z"] if options.skip_start else None
    problem = dgm.condition(decoder, image, mask=torch.arange(64)[:, None] < 32)
    begin = time.perf_counter()
    result = dgm.sample(
        problem, sampler, chains=options.chains, draws=3, warmup=3, seed=0, init=init
    )
    seconds, error = time.perf_counter() - begin, (result["x"] - image)[..., :32, :].std()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{result}\n{seconds:.0f} s; observed pixels off by {error:.2f}; peak {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
