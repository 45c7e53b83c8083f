"""Results with draws that no sampler made, to test what is said of them."""

import torch

import dgm_infer as dgm
from dgm_infer.results.result import Result
from dgm_infer.results.trace import CAUSES
from dgm_infer.results.variables import ResultVariables
from dgm_infer.targets.problem import Metadata


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def result_of(named, inputs=None, start_errors=()):
    shape = named.shape[:2]
    stats = dict.fromkeys(CAUSES, torch.zeros(shape, dtype=torch.bool))
    stats |= {"energy": normal(*shape, seed=9), "acceptance_rate": torch.ones(shape)}
    stats["accepted"] = torch.ones(shape, dtype=torch.bool)
    draws = named if inputs is None else inputs
    variables = ResultVariables({"a": named}, draws, draws.shape[2], ["a"])
    metadata = Metadata("x", (), {}, {})
    return Result(metadata, variables, stats, dgm.HMC(), "", {}, {}, {0: list(start_errors)})
