"""`hidden_internals.py FILE NAME...` samples without each private name of torch in turn.

A name is a module or `owner:attribute`. `FILE` gets the draws and the reasons, by name, with those
of plain eager torch under `"eager"`.
"""

import importlib
import pkgutil
import sys
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import torch
from torch.distributions import LogNormal

# Torch's own code needs these, so they come back once the library has been imported.
USED_BY_TORCH = (
    "torch.utils._pytree",
    "torch._C:_are",
    "torch.distributions",
    "torch.ops.aten.add",
)


class Without:
    """An operator namespace that lacks one name. `delattr` would only empty its cache."""

    def __init__(self, namespace, name):
        self.namespace, self.name = namespace, name

    def __getattr__(self, name):
        if name == self.name:
            raise AttributeError(name)
        return getattr(self.namespace, name)


def hide(name, stack):
    owner, _, attribute = name.partition(":")
    if not attribute:
        stack.callback(sys.modules.__setitem__, name, importlib.import_module(name))
        sys.modules[name] = None
    elif owner in ("torch.ops.aten", "torch.ops.mkldnn"):
        hidden = Without(pkgutil.resolve_name(owner), attribute)
        stack.enter_context(patch.object(torch.ops, owner.rpartition(".")[2], hidden))
    else:
        parent = pkgutil.resolve_name(owner)
        stack.callback(setattr, parent, attribute, vars(parent)[attribute])
        delattr(parent, attribute)


def fresh_library():
    for name in [name for name in sys.modules if name.startswith("dgm_infer")]:
        del sys.modules[name]
    return importlib.import_module("dgm_infer")


def sample_all(dgm, **options):
    matrix = torch.tensor([[1.0, 0.0], [0.5, 2.0], [-1.0, 1.0]])
    decoder = dgm.Decoder(lambda z: (z @ matrix).tanh(), 3)
    simulator = dgm.Simulator(lambda u: u[:2].sinh() + u[2] * u[:2], {"u": (3,)})
    sde = dgm.SDE(
        lambda x, sd: -x,
        lambda x, sd: sd.reshape(1, 1),
        params={"sd": LogNormal(0.0, 0.5)},
        initial=[0.0],
        times=[1, 2],
    )
    runs = {
        "z": (dgm.condition(decoder, [0.5, -0.2], noise=0.4), dgm.HMC(steps=8, step_size=0.1)),
        "u": (dgm.condition(simulator, [1.0, -0.5]), dgm.ConstrainedHMC(steps=2, step_size=0.2)),
        "sd": (dgm.condition(sde, [0.3, -0.4]), dgm.ConstrainedHMC(steps=1, step_size=0.2)),
    }
    options |= {"chains": 4, "warmup": 0, "draws": 4, "seed": 0, "progress": False}
    found = {}
    for name, (problem, sampler) in runs.items():
        init = torch.full((3,), 0.1)
        result = dgm.sample(problem, sampler, init=init, dtype=torch.float64, **options)
        found[name] = result[name], result.reason
    return found


def main(file, *names):
    warnings.simplefilter("ignore")
    # This also lets torch finish its own lazy imports, which need its private names.
    found = {"eager": sample_all(fresh_library(), compile=False)}
    for name in names:
        with ExitStack() as while_sampling:
            with ExitStack() as while_importing:
                hide(name, while_importing if name.startswith(USED_BY_TORCH) else while_sampling)
                dgm = fresh_library()
            found[name] = sample_all(dgm)
    torch.save(found, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
