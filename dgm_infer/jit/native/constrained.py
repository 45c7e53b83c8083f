"""Whole steps of constrained HMC in C, for a model that a `Machine` can run."""

import ctypes
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.jit.native.compiler import build
from dgm_infer.jit.native.machine import Machine, described, lanes_of, machine_source, threads_for

ROUNDS = 16  # The usual iterations of the solver, for a step and its reversal.


class Settings(NamedTuple):
    """The numbers that begin the `Task` of constrained.c."""

    inputs: int
    constraints: int
    exact: int
    is_low_rank: bool
    is_forward: bool
    inner_steps: int
    begins_with_newton: bool
    quasi_newton_iterations: int
    newton_iterations: int
    patience: int


class Routine(NamedTuple):
    """A `machine` whose first `own` arguments, which C sets, are followed by the tables."""

    machine: Machine
    own: int


def library_for(dtype: torch.dtype) -> ctypes.CDLL:
    """constrained.c, built for numbers of `dtype`. Raises `Unsupported`."""
    library = build(machine_source(dtype, "constrained.c"))
    library.take_steps.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p]
    library.workspace_slots.argtypes = [ctypes.c_void_p]
    library.workspace_slots.restype = ctypes.c_int64
    return library


def take_steps(
    settings: Settings,
    routines: Sequence[Routine],
    tables: Sequence[Tensor],
    state: Sequence[Tensor],
    constants: Sequence[Tensor],
    limits: Sequence[float],
    steps: int,
) -> list[Tensor]:
    """The `state` after `steps` steps.

    Args:
        routines: The residual, a pass of its Jacobian, and a term of the force.
        state: Each chain's position, momentum, gradient, Jacobian and failure, in one dtype.
        constants: The splitting's terms, and the constraint's tolerances.
        limits: For a solver's move to be negligible, and for a reverse step to have returned.
    """
    like = state[0]
    chains, dtype = len(like), like.dtype
    library = library_for(dtype)
    d, m = settings.inputs, settings.constraints
    size = d + m - settings.exact
    threads = threads_for(chains, steps * (ROUNDS + min(d, m)) * routines[0].machine.work, dtype)
    task = array("q", [*settings, 0, 0, 0])
    slots = library.workspace_slots(task.buffer_info()[0])
    workspace, bounds = like.new_empty(threads, slots, lanes_of(dtype)), like.new_tensor(limits)
    task[-3:] = array("q", [slots, bounds.data_ptr(), workspace.data_ptr()])
    held: list[object] = []
    for machine, own in routines:
        blanks = [like.new_zeros(1, len(each)) for each in machine.input_slots[:own]]
        job, tensors = machine.job(chains, threads, [*blanks, *tables])
        slots_used = [*machine.input_slots[:own], *machine.output_slots]
        ports = array("i", [slot for each in slots_used for slot in each])
        task.extend((job.buffer_info()[0], ports.buffer_info()[0], machine.scratch_slots))
        held += [job, tensors, ports]
    state = [each.clone(memory_format=torch.contiguous_format) for each in state]
    given = [*state, *(each.to(dtype).contiguous() for each in constants)]
    widths = size, size, d, d * m, 1, 6 * size, m
    for tensor, width in zip(given, widths, strict=True):
        task.extend(described(tensor, width, chains))
    library.take_steps(chains, steps, threads, task.buffer_info()[0])
    return state
