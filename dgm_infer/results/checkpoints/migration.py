"""Read a state of format 1 or 2 as one of format 3. The draws are stored alike in all three.

Those formats kept private attributes by name, tuples by position, and nothing of the start. What
they lack is left to the kernel's blank state. Their call counts are dropped, so that compiled
forms come into use again as they do in a new run.
"""

from typing import Any

import torch

from dgm_infer.adaptation.adapter import window_at
from dgm_infer.batch import by_problem, scaled
from dgm_infer.generators.copies.placement import CPU
from dgm_infer.results.checkpoints.records import ON_CPU, VIEW, decoded

NO_START = "No start was found for it by the run that wrote the checkpoint."
# An attribute keeps its name, less any underscore, unless it is listed here.
RENAMED = {
    "view": VIEW,
    "sizes": "step_sizes",
    "_history": "history",
    "_steps": "most_steps",
    "_taken": "steps_taken",
    "_in_a_row": "failed_in_a_row",
    "_rows": "statistics",
    "_misfits": "likelihood_noise",
}
# The fields of a point by their number: in the input space, on a manifold, or under a varying mass.
POINTS = {
    3: ("position", "energy", "gradient"),
    4: ("position", "geometry", "energy", "gradient"),
    7: ("position", "energy", "gradient", "jacobian", "factor", "root", "geometry"),
}
CHAIN_STATE = ("position", "neg_log_likelihood", "terms")


def migrated(state: dict[str, Any], done: int, identity: dict[str, Any]) -> dict[str, Any]:
    """`state` in the present format. It was saved after `done` iterations of the run `identity`."""
    if "format" in state:
        return state
    groups = []
    for problems, old in zip(state["problems"], state["chains"], strict=True):
        old = _renamed(old)
        if not old:  # Rejection and importance sampling make their draws again.
            position, new, tuning = None, {"handed_out": done}, None
        elif "walks" in old:
            position, new, tuning = _black_box(old, identity["chains"])
        elif "updates" in old:
            position, new, tuning = _sweep(old)
        else:
            position, new, tuning = _hamiltonian(old, done, identity["warmup"])
        groups.append({"problems": problems, "position": position, "state": new, "tuning": tuning})
    lacking: dict[str, Any] = {
        "refused": {},
        "call_counts": {},
        "fallbacks": {},
        "faults": {},
        "warnings": [],
    }
    return lacking | state | {"groups": groups}


def _renamed(old: Any) -> Any:
    if isinstance(old, list):
        return [_renamed(each) for each in old]
    if not isinstance(old, dict):
        return old
    new = {RENAMED.get(key, key.lstrip("_")): _renamed(each) for key, each in old.items()}
    if "crossings" in new:
        new["log_values"] = new.pop("history")
    if new.get("covariance") is not None:
        new["covariance"] = {ON_CPU: new["covariance"]}
    return new


def _named(names: tuple[str, ...], values: list[Any]) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))


def _values(step_sizes: list[dict[str, Any]]) -> list[float]:
    return [each["value"] for each in step_sizes]


def _hamiltonian(old: dict[str, Any], done: int, warmup: int) -> tuple[Any, Any, Any]:
    gathered: dict[str, Any] = {}
    if "path" in old:
        point = _named(("shared", "shocks", "states"), old["path"])
        position = torch.cat([part.flatten(1) for part in decoded(old["path"], CPU)], dim=1)
        parameters = {"block_length": old["length"], "partition": old["turn"]}
    elif "bridge" in old:
        point = _named((*POINTS[3], "likelihood"), old["point"])
        point["likelihood"] = _named(POINTS[3], point["likelihood"])
        whitened, (_, _, curvature), _ = old["bridge"]
        base = _named(("mean", "root"), whitened["data"][:2])
        y, mean, root = decoded([point["likelihood"]["position"], *base.values()], CPU)
        position = (by_problem(scaled(y, root), len(mean)) + mean[:, None]).flatten(0, 1)
        parameters = {"base": base, "curvature": curvature}
        parameters |= {"betas": old["betas"], "log_zeta": old["log_zeta"]}
        gathered = {"visits": [old.get("seen")]}
    else:
        point = _named(POINTS[len(old["point"])], old["point"])
        position, parameters = point["position"], {}
        if "geometry" not in point:
            parameters = {"scale": old["dynamics"][2]}
            history = old.get("history", [])
            gathered = {"positions": [x[0] for x in history], "gradients": [x[2] for x in history]}
        elif old["dynamics"][0] is not None:  # A density under a constant mass.
            parameters = old["dynamics"][0]
            if (root := decoded(parameters["root"], CPU)).numel():
                position = scaled(decoded(position, CPU), root)
        elif "jacobian" not in point:
            parameters = {"projection": old["dynamics"][2]["method"]}
        gathered |= {k: list(decoded(old[k], CPU)) for k in ("last", "changes") if k in old}
    state = {"point": point, "parameters": parameters, "iteration": done - warmup}
    state |= {"step_sizes": _values(old["step_sizes"]), "steps": old["steps"]}
    if done >= warmup:
        return position, state, None
    state["iteration"] = window_at(done, warmup, 10, 5).place
    tuning = {"step_sizes": old["step_sizes"], "jumps": old["profile"], "gathered": gathered}
    return position, state, tuning


def _sweep(old: dict[str, Any]) -> tuple[Any, Any, Any]:
    proposals = [{"sizes": _values(x["step_sizes"]), "scale": x["scale"]} for x in old["updates"]]
    state = {"chains": _named(CHAIN_STATE, old["state"]), "proposals": proposals}
    return old["state"][0], state, {"updates": old["updates"], "positions": old.get("history", [])}


def _black_box(old: dict[str, Any], chains: int) -> tuple[Any, Any, Any]:
    position = decoded(old["state"][0], CPU)
    state: dict[str, Any] = {k: old[k] for k in ("calls", "checks") if k in old}
    state |= {"chains": _named(CHAIN_STATE, old["state"]), "share": len(position) / chains}
    # The annealed particles were not kept, so long proposals span the chains instead.
    replicates = decoded(old["state"][2], CPU).shape[1]
    state["remedies"] = old.get("remedies", {}) | {"particles": position[:, :-replicates]}
    state["walk"] = old["walks"][0] if old["walks"] else None
    if "motion" in old:
        old["scale"]["forces"] = old["scale"].pop("seen")
        kept: list[str] = ["scale", "gradient", "adjusted_step"]
        dynamics = {name: old[name] for name in kept if name in old}
        dynamics["motion"] = _named(("momentum", "friction"), old["motion"])
        state["dynamics"] = dynamics | {"adjusted_iterations": old.get("adjusted", 0)}
    return position, state, old.get("history")
