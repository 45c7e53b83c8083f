"""The models of Graham, Thiery & Beskos (2022), and Lotka–Volterra as an SDE."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal

import dgm_infer as dgm

NEURON_TRUTH = {"sigma": 0.3, "epsilon": 0.1, "gamma": 1.5, "beta": 0.8}
NEURON_START = (-0.5, 0.2)
BOYS = 763
# Boys in bed on each day of an outbreak of influenza (British Medical Journal 1978, 1:587), as
# the paper reads them from the graph.
IN_BED = (3, 8, 28, 75, 221, 281, 255, 235, 190, 125, 70, 28, 12, 5)


def fitzhugh_nagumo(count: int = 100, substeps: int = 25) -> dgm.SDE:
    """Appendix J. Noise drives only the hidden recovery, and only the voltage is seen."""

    def drift(x: Tensor, epsilon: Tensor, gamma: Tensor, beta: Tensor, **_: Any) -> Tensor:
        voltage, recovery = x
        rise = (voltage - voltage**3 - recovery) / epsilon
        return torch.stack([rise, gamma * voltage - recovery + beta])

    def diffusion(x: Tensor, sigma: Tensor, **_: Any) -> Tensor:
        return torch.stack([0 * sigma, sigma])[:, None]

    positive = LogNormal(0.0, 1.0)
    return dgm.SDE(
        drift,
        diffusion,
        params={"sigma": positive, "epsilon": positive, "gamma": positive, "beta": ()},
        initial=lambda beta, **_: Normal(torch.stack([0 * beta, beta]), 1.0),
        times=[k / 5 for k in range(1, count + 1)],
        substeps=substeps,
        observe=lambda x, **_: x[0],
        scheme="taylor1.5",
    ).double()


def neuron_inputs(model: dgm.SDE, seed: int = 0) -> Tensor:
    """The inputs of a path at the paper's parameters."""
    rng = torch.Generator().manual_seed(seed)
    inputs = torch.randn(model.input_dim, generator=rng, dtype=torch.float64)
    *positive, beta = NEURON_TRUTH.values()
    inputs[:3] = inputs.new_tensor(positive).log()
    inputs[3:6] = inputs.new_tensor([beta, NEURON_START[0], NEURON_START[1] - beta])
    return inputs


def epidemic(substeps: int = 20) -> dgm.SDE:
    """Appendix K. The state is the logarithm of the susceptible, infected and contact rate."""

    def rates(x: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        susceptible, infected, contact = x.exp()
        return contact * susceptible * infected / BOYS, gamma * infected, 1 / x[:2].exp()

    def drift(x: Tensor, gamma: Tensor, alpha: Tensor, beta: Tensor, **_: Any) -> Tensor:
        infection, recovery, inverse = rates(x, gamma)
        change = torch.stack([-infection, infection - recovery])
        variance = torch.stack([infection, infection + recovery])
        counts = inverse * (change - inverse * variance / 2)
        return torch.cat([counts, alpha * (beta - x[2:])])

    def diffusion(x: Tensor, gamma: Tensor, sigma: Tensor, **_: Any) -> Tensor:
        infection, recovery, (s, i) = rates(x, gamma)
        first, zero = infection.sqrt(), 0 * sigma
        rows = [s * first, zero, zero, -i * first, i * recovery.sqrt(), zero, zero, zero, sigma]
        return torch.stack(rows).view(3, 3)

    def initial(contact: Tensor, **_: Any) -> Tensor:
        return torch.stack(
            [torch.full_like(contact, BOYS - 1), torch.ones_like(contact), contact]
        ).log()

    wide = LogNormal(0.0, 1.0)
    priors = {"gamma": wide, "alpha": wide, "beta": Normal(0.0, 1.0), "sigma": LogNormal(-3.0, 1.0)}
    return dgm.SDE(
        drift,
        diffusion,
        params=priors | {"sigma_y": wide, "contact": wide},
        initial=initial,
        times=range(1, len(IN_BED) + 1),
        substeps=substeps,
        observe=lambda x, **_: x[1].exp(),
    ).double()


def predators_and_prey(count: int = 50) -> dgm.SDE:
    """The same model as the simulator of `lotka_volterra.py`."""

    def drift(x: Tensor, rates: Tensor) -> Tensor:
        (prey, predators), (birth, predation, death, growth) = x, rates
        return x * torch.stack([birth - predation * predators, growth * prey - death])

    return dgm.SDE(
        drift,
        lambda x, rates: torch.eye(2, device=x.device),
        params={"rates": LogNormal(torch.full((4,), -2.0), 1.0)},
        initial=[100.0, 100.0],
        times=range(1, count + 1),
    ).double()
