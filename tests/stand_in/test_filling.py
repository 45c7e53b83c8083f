"""A run is sized to fill a GPU, and seldom waits for it."""

import sys
from types import SimpleNamespace

import pytest
import runs
import torch
from strict_device import host_syncs
from tqdm import tqdm

import dgm_infer as dgm
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.manifolds import projection
from dgm_infer.randomness import make_rng
from dgm_infer.samplers.chains import start_chains
from dgm_infer.smc.start import StartOptions


def half_a_digit(model, count=392, **options):
    decoder = dgm.pretrained(model)
    picture = decoder.simulate(seed=0)["x"][0].flatten()
    return dgm.condition(
        decoder, picture, **{"mask": torch.arange(784) < count, "noise": 0.1} | options
    )


def sizes(problem, device, **options):
    plan = make_plan(problem, Request(device=device, **options))
    return plan.size.chains, plan.target.particle_count(plan.size.chains), plan.target.chunk


def describe_gpu(monkeypatch, multiprocessors, gibibytes):
    gpu = SimpleNamespace(multi_processor_count=multiprocessors, total_memory=gibibytes * 2**30)
    monkeypatch.setattr(sys.modules["torch.strict"], "get_device_properties", lambda _: gpu)


@pytest.mark.parametrize("model", ["mnist-vae", "mnist-dcgan"])
def test_a_larger_gpu_gets_more_chains_particles_and_chunks(model, monkeypatch):
    problem = half_a_digit(model)
    found = [sizes(problem, "cpu")]
    for gpu in ((40, 16), (132, 80)):
        describe_gpu(monkeypatch, *gpu)
        found.append(sizes(problem, "strict"))
    for cpu, small, large in zip(*found, strict=True):
        assert cpu <= small <= large
        assert cpu < large
    assert sizes(problem, "strict", chains=5)[0] == 5
    assert make_plan(problem, Request(device="strict")).size.draws == 500


def test_chains_are_added_only_while_their_draws_are_small(monkeypatch):
    describe_gpu(monkeypatch, 132, 80)
    problem = half_a_digit("mnist-vae")
    assert sizes(problem, "strict", draws=20_000)[0] == sizes(problem, "cpu", draws=20_000)[0]


def constrained_steps(problem, count):
    """The end of `count` steps after a short warm-up, and the host syncs in each."""
    plan = make_plan(problem, Request(dgm.ConstrainedHMC(steps=2), 16, device="strict"))
    rng = make_rng(0, plan.target.placement.device)
    options = StartOptions(16, 1, None, 1.0, tqdm(disable=True))
    chains = start_chains(plan.sampler, plan.target, options, rng)[0]
    for iteration in range(20):
        chains.warm_up(iteration, 20, rng)

    def take_steps():
        before = host_syncs()
        state = chains.state._replace(steps=[count], iteration=0)
        state = state.with_parameters(projection=projection.QUASI_NEWTON)
        state, info = chains.kernel.step(state, make_rng(1, rng.device))
        return (state.point.position.cpu(), info.failure.cpu()), (host_syncs() - before) / count

    return take_steps


def test_a_constrained_step_syncs_seldom_and_ends_where_it_would_have(monkeypatch):
    take_steps = constrained_steps(runs.curved(0.0), 10)
    end, syncs = take_steps()
    monkeypatch.setattr(projection, "syncs_are_dear", lambda device: False)
    expected, at_every_iteration = take_steps()
    torch.testing.assert_close(end, expected)
    assert syncs < at_every_iteration / 2
