"""Print the peak memory, in MiB, of one gradient through a flow of the given steps."""

import resource
import sys

import torch
from torch import nn

import dgm_infer as dgm

network = nn.Sequential(nn.Conv2d(1, 64, 1), *(nn.SiLU() for _ in range(30)), nn.Conv2d(64, 1, 1))
model = dgm.Flow(lambda x, t: network(x), (1, 64, 64), steps=int(sys.argv[1]))
problem = dgm.condition(model, torch.zeros(1, 64, 64), noise=1.0)
size = {"chains": 1, "draws": 1, "warmup": 0, "init": torch.zeros(4096)}
dgm.sample(problem, dgm.HMC(steps=1), seed=0, progress=False, **size)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
