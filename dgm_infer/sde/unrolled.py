"""A path as one program on single numbers: a step is lowered once, and copied for each time."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.func import vmap

from dgm_infer.generators.unrolled import MOST_STEPS, Unrolled
from dgm_infer.jit.native.lowering import Lowered, lower
from dgm_infer.jit.native.program import Program, Scalar, Unsupported
from dgm_infer.sde.paths import Paths


def unrolled_path(paths: Paths, example: Tensor) -> Unrolled:
    """The values are θ, the first state and the shocks. A draw keeps the state at each time."""
    equation, sizes = paths.equation, paths.sizes

    def values(inputs: Tensor) -> Tensor:
        shared, shocks = inputs.tensor_split([paths.shared], dim=1)
        return torch.cat([*vmap(equation.theta_and_state)(shared), shocks], dim=1)

    theta, state = equation.theta_and_state(example[0, : paths.shared])
    shocks, root = example.new_zeros(sizes.shocks), example.new_ones(())
    step = lower(lambda *x: [equation.step(*x)], [state, theta, shocks, root], MOST_STEPS)
    observe = lower(lambda *x: [equation.field("observe", *x)], [theta, state], MOST_STEPS)
    if paths.count * (paths.substeps * len(step.steps) + len(observe.steps)) > MOST_STEPS:
        raise Unsupported(f"its path takes over {MOST_STEPS:,} operations on single numbers")
    program = Program()
    first = len(theta) + sizes.state  # The place of the first shock.
    inputs = [program.input() for _ in range(first + example.shape[1] - paths.shared)]
    parameters, x = inputs[: len(theta)], inputs[len(theta) : first]
    outputs, states, place = [], [], first
    for each in paths.root_values():
        for _ in range(paths.substeps):
            own = inputs[place : (place := place + sizes.shocks)]
            x = _copied(step, program, x, parameters, own, [program.scalar(each)])
        states += x
        outputs += _copied(observe, program, parameters, x)
    noise = dict(enumerate(range(paths.shared, example.shape[1]), first))
    initial = dict(enumerate(range(equation.priors.size, paths.shared), len(theta)))
    spare = initial if sizes.initial == sizes.state else {}
    return Unrolled(values, inputs, outputs, noise, spare, set(noise), states)


def _copied(lowered: Lowered, program: Program, *arguments: Sequence[Scalar]) -> list[Scalar]:
    """The flat output of `lowered` at these `arguments`, as steps of `program`."""
    copies: dict[Scalar, Scalar] = {}
    for inputs, given in zip(lowered.inputs, arguments, strict=True):
        copies.update(zip(inputs.flat, given, strict=True))
    for step in lowered.steps:
        if step.value is not None:
            copies[step] = program.scalar(step.value)
        elif step.arguments:
            copies[step] = program.apply(step.operation, *(copies[x] for x in step.arguments))
    return [copies[each] for each in lowered.outputs[0].flat]
