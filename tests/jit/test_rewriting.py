"""Rewritten networks against the modules that they came from."""

import pytest
import torch
from exact import assert_gaussian, linear_posterior, quietly
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.generators.cost import measure
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.jit.rewriting import rewriter
from dgm_infer.jit.rewriting.convolution import Convolution
from dgm_infer.jit.rewriting.folding import fold_batch_norms
from dgm_infer.targets.conditioned.networks import Crop

ROWS = torch.arange(16)[:, None].expand(16, 16)
FOLDED, UPSAMPLED, CROPPED = "BatchNorm folded", "upsampling folded", "cropped"


class Residual(nn.Sequential):
    def forward(self, x):
        y = super().forward(x)
        y += x
        return y


class Labelled(nn.Module):
    """It makes tensors of the batch's size, and joins them to the latents and to a feature map."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.ConvTranspose2d(8, 8, 8), nn.ConvTranspose2d(9, 2, 4, 2, 1)

    def forward(self, z):
        x = self.first(torch.cat([z, torch.ones(len(z), 2)], 1).view(z.size(0), -1, 1, 1))
        return self.last(torch.cat([x.tanh(), x.new_ones(len(z), 1, 8, 8)], 1))


def stem():
    return [nn.Linear(6, 16 * 16), nn.Unflatten(1, (16, 4, 4))]


def up(mode="nearest"):
    return nn.Upsample(scale_factor=2, mode=mode)


NETWORKS = {
    "dcgan": (lambda: [
        nn.Unflatten(1, (6, 1, 1)), nn.ConvTranspose2d(6, 16, 4), nn.BatchNorm2d(16), nn.ReLU(True),
        nn.ConvTranspose2d(16, 8, 4, 2, 1), nn.BatchNorm2d(8), nn.ReLU(True),
        nn.ConvTranspose2d(8, 3, 4, 2, 1), nn.Tanh(),
    ], {FOLDED, CROPPED}),
    "upsampling": (lambda: [
        *stem(), nn.BatchNorm2d(16), up(), nn.Conv2d(16, 8, 3, 1, 1), nn.BatchNorm2d(8, 0.8),
        nn.LeakyReLU(0.2, True), up(), nn.Conv2d(8, 8, 5, 1, 2), nn.GELU(),
        nn.Conv2d(8, 1, 3, 1, 1), nn.Sigmoid(),
    ], {FOLDED, UPSAMPLED, CROPPED}),
    "residual": (lambda: [
        *stem(), up("bilinear"),
        Residual(nn.BatchNorm2d(16), nn.ReLU(), nn.Conv2d(16, 16, 3, 1, 1)), up("bilinear"),
        Residual(nn.PReLU(16), nn.Conv2d(16, 16, 3, 1, 1, groups=4, padding_mode="reflect")),
        nn.utils.spectral_norm(nn.Conv2d(16, 3, 3, 1, 2, dilation=2)),
    ], {FOLDED, CROPPED}),
    "group norm": (lambda: [
        *stem(), Residual(nn.GroupNorm(4, 16), nn.SiLU(), nn.Conv2d(16, 16, 3, 1, 1)), up(),
        nn.Conv2d(16, 16, 3, 1, 1), nn.InstanceNorm2d(16), nn.Conv2d(16, 16, 1),
        nn.GroupNorm(2, 16), nn.SiLU(), nn.Conv2d(16, 12, 3, 1, 1), nn.PixelShuffle(2),
    ], {UPSAMPLED, CROPPED}),
    "odd kernels": (lambda: [
        *stem(), nn.ConvTranspose2d(16, 8, 3, 2, 1, 1, groups=2), nn.BatchNorm2d(8, affine=False),
        nn.ELU(), nn.ConvTranspose2d(8, 2, 5, 2, 2, 1),
    ], {FOLDED, CROPPED}),
    "labelled": (lambda: [Labelled()], {CROPPED}),
    "sequence": (lambda: [
        nn.Linear(6, 256), nn.BatchNorm1d(256), nn.ReLU(), nn.Unflatten(1, (16, 16)),
        nn.ConvTranspose1d(16, 32, 4, 2, 1), nn.ReLU(), nn.Conv1d(32, 16, 4, 2, 1),
    ], {FOLDED}),
}  # fmt: skip


def decoder(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(*NETWORKS[name][0]())
        for _ in range(20):  # Gives the BatchNorms statistics of their own.
            module(torch.randn(32, 6))
    return dgm.Decoder(module.eval(), 6, noise=0.3)


def planned(model, measured=lambda x: x, request=Request(), **options):  # noqa: B008
    data = measured(model.simulate(1, seed=0)["x"][0])
    return make_plan(dgm.condition(model, data, **options), request)


def assert_same_energy(target, rows=(1, 2, 33)):
    for count in rows:
        inputs = torch.randn(count * len(target.indices), 6, generator=torch.Generator())
        inputs = inputs.to(target.placement.dtype).requires_grad_()
        found, expected = (x.energy(inputs) for x in (target, target.predicting_by(target.predict)))
        assert_close(found, expected, rtol=1e-5, atol=1e-4)
        slopes = (torch.autograd.grad(each.sum(), inputs)[0] for each in (found, expected))
        assert_close(*slopes, rtol=1e-3, atol=1e-3)


def flops(target):
    return measure(target.energy, torch.zeros(3, 6)).flops


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("mask", [ROWS < 8, (ROWS > 9) & (ROWS.T % 3 == 1) & (ROWS.T > 5)])
def test_each_architecture_is_rewritten_and_agrees(name, mask):
    plan = planned(decoder(name), mask=mask)
    assert not plan.jit_state.fallbacks
    assert set(plan.target.crops.shared.passes) >= NETWORKS[name][1] | {"convolutions rearranged"}
    assert_same_energy(plan.target)
    inputs = torch.randn(8, 6, generator=torch.Generator())
    rough, exact = (
        plan.target.approximated(in_bfloat16=True).energy(inputs),
        plan.target.energy(inputs),
    )
    assert_close(rough, exact, rtol=0.05, atol=0)
    assert not torch.equal(rough, exact)


def test_float64_is_rewritten_to_its_own_precision():
    target = planned(decoder("dcgan"), request=Request(dtype=torch.float64), mask=ROWS < 8).target
    inputs = torch.randn(4, 6, dtype=torch.float64, generator=torch.Generator())
    expected = target.predicting_by(target.predict).energy(inputs)
    assert_close(target.energy(inputs), expected, rtol=1e-12, atol=0)
    assert target.approximated(in_bfloat16=True) is None


@pytest.mark.parametrize(
    "operator",
    [
        lambda x: x[:, :4],
        lambda x: x * (ROWS < 4),
        lambda x: x[:, ROWS < 4],
        lambda x: torch.where(ROWS < 4, x, 0.0),
        lambda x: functional.avg_pool2d(x, 2)[:, :2].mean(0),
        lambda x: dgm.operators.Blur(0.5)(x)[:, :2],
    ],
)
def test_it_crops_under_an_operator(operator):
    model = decoder("dcgan")
    target = planned(model, operator, operator=operator).target
    assert flops(target) < 0.7 * flops(target.predicting_by(target.predict))
    assert_same_energy(target)


def test_a_pixel_that_matters_only_far_from_the_prior_is_kept():
    def operator(x):
        return x[:, :4] + (x[:, -4:] - 5).relu()

    linear = nn.Sequential(*stem(), nn.ConvTranspose2d(16, 2, 4, 4))
    target = planned(dgm.Decoder(linear, 6, noise=1.0), operator, operator=operator).target
    far = torch.full((2, 6), 100.0)
    assert (target.predict(far)["output"][:, :, -4:] > 5).any()
    assert_close(target.energy(far), target.predicting_by(target.predict).energy(far))


def test_each_problem_of_a_batch_gets_its_own_crop():
    model, masks = decoder("dcgan"), torch.stack([ROWS < 4, ROWS > 11, ROWS < 3, ROWS > 11])
    data = model.simulate(4, seed=0)["x"]
    masks = masks[:, None].expand_as(data)
    target = make_plan(dgm.condition(model, data, mask=masks, batch=True), Request()).target
    groups = target.groups(target.indices)
    assert [group.indices for group in groups] == [[0, 2], [1, 3]]
    for group in groups:
        assert flops(group.only(group.indices[:1])) < 0.6 * flops(planned(model).target)
        assert_same_energy(group)
    assert_same_energy(target)


def test_a_wrong_pass_is_dropped_and_reported(monkeypatch):
    def wrong(network):
        fold_batch_norms(network)
        node = next(x for x in network.graph.nodes if isinstance(x.target, Convolution))
        node.target = node.target.followed_by(torch.full((16,), 1.01), torch.zeros(16))
        return True

    monkeypatch.setattr(rewriter, "fold_batch_norms", wrong)
    plan = planned(decoder("dcgan"), mask=ROWS < 8)
    assert FOLDED not in plan.target.crops.shared.passes
    assert "gave other values" in plan.jit_state.remark
    assert_same_energy(plan.target)


def test_a_rewrite_that_fails_only_at_the_posterior_warns(monkeypatch):
    call = Crop.__call__
    monkeypatch.setattr(Crop, "__call__", lambda self, x: call(self, 1.01 * x))
    model = decoder("dcgan")
    problem = dgm.condition(model, model.simulate(1, seed=0)["x"][0])
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        dgm.sample(problem, chains=4, draws=4, warmup=0, init=torch.ones(6), progress=False)
    assert any("rewritten graph" in str(each.message) for each in caught)


def test_a_custom_gradient_is_not_lost():
    class StraightThrough(torch.autograd.Function):
        forward = staticmethod(lambda context, x: x.round())
        backward = staticmethod(lambda context, slope: slope)

    inner = decoder("dcgan").module
    plan = planned(dgm.Decoder(lambda z: inner(z + StraightThrough.apply(z)), 6, noise=0.3))
    assert plan.target.crops is None
    assert "another gradient" in plan.jit_state.remark


def test_compile_false_leaves_the_model_as_written():
    assert planned(decoder("dcgan"), request=Request(compile=False)).target.crops is None


def test_a_linear_convolutional_decoder_has_its_exact_posterior():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(
            *stem(), nn.BatchNorm2d(16), up(), nn.Conv2d(16, 8, 3, 1, 1),
            nn.ConvTranspose2d(8, 1, 4, 2, 1),
        ).eval().requires_grad_(False)  # fmt: skip
    offset = module(torch.zeros(1, 6))[0, 0, :8].flatten()
    matrix = (module(torch.eye(6))[:, 0, :8].flatten(1) - offset).T.double().numpy()
    data = module(torch.ones(1, 6))[0]
    problem = dgm.condition(dgm.Decoder(module, 6), data, mask=ROWS < 8, noise=0.1)
    seen = (data[0, :8].flatten() - offset).double().numpy()
    result = quietly(problem, chains=32, draws=100)
    assert_gaussian(result["z"], *linear_posterior(matrix, seen, 0.1))


@given(st.data())
def test_any_convolution_gives_any_box_in_its_fastest_form(data):
    def pair(low, high):
        return data.draw(st.tuples(st.integers(low, high), st.integers(low, high)))

    transposed, outputs = data.draw(st.booleans()), data.draw(st.sampled_from([1, 3, 6]))
    kernel, stride, padding = pair(1, 5), pair(1, 3), pair(0, 2)
    dilation = data.draw(st.sampled_from([(1, 1), (1, 1), (2, 1)]))
    extra = [data.draw(st.integers(0, step - 1)) * transposed for step in stride]
    rng = torch.Generator().manual_seed(0)
    weight = torch.randn(*((4, outputs) if transposed else (outputs, 4)), *kernel, generator=rng)
    settings = weight, torch.randn(outputs, generator=rng), stride, padding, dilation
    inputs = torch.randn(2, 4, 9, 7, generator=rng)
    expected = torch.convolution(inputs, *settings, transposed, extra, 1)
    box = []
    for size in expected.shape[2:]:
        begin = data.draw(st.integers(0, size - 1))
        box.append((begin, data.draw(st.integers(begin + 1, size))))
    layer, reads = Convolution.of(*settings, transposed, extra, 1).within(tuple(box), (9, 7))
    part = inputs[..., slice(*reads[0]), slice(*reads[1])]
    for form in (layer, layer.fastest_form(part.shape[2:], torch.float32)):
        assert_close(form(part), expected[..., slice(*box[0]), slice(*box[1])], atol=1e-4, rtol=0)
