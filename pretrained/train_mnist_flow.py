"""Train `mnist-flow`: flow matching, then straightening on its own pairs of noise and digits."""

from collections.abc import Callable
from copy import deepcopy
from pathlib import Path

import torch
from mnist_data import load_mnist, options, start_at_mean_image
from safetensors.torch import save_file
from torch import Tensor, nn
from tqdm import trange

import dgm_infer as dgm
from dgm_infer.models.mnist import IMAGE_SHAPE
from dgm_infer.models.mnist_flow import FEATURES, FLOW_STEPS, DigitVelocity

BATCH, PAIRS_IN_A_BATCH = 512, 256
TEACHER_STEPS, WEAK_EPOCHS = 16, 8
GUIDANCE, GUIDED_TIMES = 2.5, (0.1, 0.75)


def optimise(network: nn.Module, loss: Callable[[], Tensor], updates: int, rate: float) -> None:
    """AdamW in mixed precision, with a rate that rises briefly and then falls to zero."""
    steps = torch.optim.AdamW(network.parameters(), rate, (0.9, 0.98), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        steps, lambda done: min((1 + done) / 200, 1.0, 1.5 * (1 - done / updates))
    )
    for _ in trange(updates, unit="update", mininterval=10):
        steps.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            value = loss()
        value.backward()
        steps.step()
        schedule.step()


def matched(images: Tensor, epochs: int) -> DigitVelocity:
    """A flow fitted to straight lines from independent noise to `images` (Lipman et al. 2023)."""
    network = DigitVelocity()
    start_at_mean_image(network.last.bias, images)
    with torch.no_grad():
        components = torch.linalg.svd(images.flatten(1).T.cov().double())[2]
        network.features.weight.copy_(components[:FEATURES])
        nn.init.zeros_(network.timing.weight)

    def loss() -> Tensor:
        digits = images[torch.randint(len(images), (BATCH,))]
        times = torch.rand(BATCH) ** 1.4  # The class of the digit is settled early.
        states = torch.randn_like(digits).lerp(digits, times[:, None, None])
        errors = (network.digits(states, times) - digits).square().mean((1, 2))
        return (errors / (1.1 - times)).mean()

    optimise(network, loss, max(1, epochs * len(images) // BATCH), 2e-3)
    return network


def pairs_of(teacher: nn.Module, weak: nn.Module, count: int) -> tuple[Tensor, Tensor]:
    """Noise, and the digits to which the `teacher` takes it, both in half precision.

    It is guided away from a `weak` flow, whose faults are its own but larger (Karras et al. 2024).
    """

    def velocity(states: Tensor, times: Tensor) -> Tensor:
        if not GUIDED_TIMES[0] < times[0] < GUIDED_TIMES[1]:
            return teacher(states, times)
        return weak(states, times).lerp(teacher(states, times), GUIDANCE)

    flow = dgm.Flow(velocity, IMAGE_SHAPE, steps=TEACHER_STEPS)
    noise = torch.randn(count, flow.input_dim, dtype=torch.float16)
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        digits = [flow(rows.float())["x"].half() for rows in noise.split(BATCH)]
    return noise, torch.cat(digits)


def straightened(teacher: DigitVelocity, noise: Tensor, digits: Tensor, epochs: int) -> nn.Module:
    """A flow fitted to the lines that join each pair (Liu, Gong & Liu 2023).

    The error after `FLOW_STEPS` steps counts too, so that later steps mend the earlier ones.
    """
    network = deepcopy(teacher)
    flow = dgm.Flow(network, IMAGE_SHAPE, steps=FLOW_STEPS)

    def distance(found: Tensor, wanted: Tensor) -> Tensor:
        # Unlike its square, this does not favour a blur of two digits.
        return ((found - wanted).square().mean((1, 2)) + 1e-4).sqrt().mean()

    def loss() -> Tensor:
        rows = torch.randint(len(noise), (PAIRS_IN_A_BATCH,))
        starts, ends = noise[rows].float(), digits[rows].float()
        times = torch.rand(len(rows))
        states = starts.view_as(ends).lerp(ends, times[:, None, None])
        return distance(flow(starts)["x"], ends) + distance(network.digits(states, times), ends) / 2

    optimise(network, loss, max(1, epochs * len(noise) // PAIRS_IN_A_BATCH), 5e-4)
    return network


def main() -> None:
    parser = options(__doc__, epochs=150)
    parser.add_argument("--pairs", type=int, default=200_000, help="on which to straighten")
    parser.add_argument("--straightening-epochs", type=int, default=4)
    default = Path(__file__).parent / "mnist-flow.safetensors"
    parser.add_argument("--out", type=Path, default=default)
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    torch.manual_seed(arguments.seed)
    images = load_mnist(arguments.data)[0].images
    weak = matched(images, min(WEAK_EPOCHS, arguments.epochs))
    teacher = matched(images, arguments.epochs)
    torch.manual_seed(arguments.seed)
    pairs = pairs_of(teacher, weak, arguments.pairs)
    network = straightened(teacher, *pairs, arguments.straightening_epochs)
    save_file(network.half().state_dict(), arguments.out)


if __name__ == "__main__":
    main()
