"""Mici on the pose model with a known rig, which is rewritten in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.mici_nuts import sample_noisy_model


def pose_model(given: dict[str, np.ndarray]) -> Callable[[Any], tuple[Any, Any]]:
    """From inputs to the observed pixels and the scored joints, given the torch model's tensors."""
    body, skeleton, camera = (
        {key.removeprefix(part): value for key, value in given.items() if key.startswith(part)}
        for part in ("body.", "body.skeleton.", "cameras.0.")
    )
    flip, rig, focal_length = np.array([1.0, -1.0]), given["rig"], given["focal_length"]

    def rotations(cos: Any, sin: Any) -> Any:
        x, z, y = jnp.stack([jnp.ones_like(cos), cos, sin], axis=-1)
        products = x[:, :, None, None] * z[:, None, :, None] * y[:, None, None, :]
        return (products.reshape(-1, 27) @ skeleton["_basis"].reshape(9, 27).T).reshape(-1, 3, 3)

    def times(left: Any, right: Any) -> Any:
        return (left[..., None] * right[..., None, :, :]).sum(-2)

    def model(inputs: Any) -> tuple[Any, Any]:
        hidden, jitter, build, placing = jnp.split(inputs, given["splits"])
        for layer in (0, 2, 4):
            hidden = body[f"decoder.{layer}.weight"] @ hidden + body[f"decoder.{layer}.bias"]
            hidden = jax.nn.silu(hidden) if layer < 4 else hidden
        points = hidden.reshape(2, -1) + body["angle_sd"] * jitter.reshape(2, -1)
        unit = jnp.column_stack([points / jnp.linalg.norm(points, axis=0), np.array([1.0, 0.0])])
        local = times(skeleton["rest"], rotations(*unit[:, skeleton["_slots"].reshape(3, -1)]))
        frames, directions = local[:1], []
        for begin, end in given["levels"]:
            frames = times(frames[skeleton["_parents"][begin - 1 : end - 1]], local[begin:end])
            directions.append(frames[:, :, 1])
        lengths = jnp.exp(body["bone_mean"] + body["bone_root"] @ build)[skeleton["_bones"][1:]]
        upright = skeleton["_paths"][:, 1:] @ (jnp.concatenate(directions) * lengths[:, None])
        values = camera["_mean"][:, 0] + camera["_sd"][:, 0] * placing
        yaw = np.pi * (jax.scipy.special.erf(values[2]) + given["from_behind"])
        angles = jnp.append(values[:2], yaw)[:, None]
        joints = upright @ rotations(jnp.cos(angles), jnp.sin(angles))[0].T
        centre = camera["_centre"].reshape(2)
        first = joints + jnp.append(flip * (values[3:5] - centre), -focal_length) / jnp.exp(
            values[5]
        )
        both = jnp.stack([first, first @ rig[:, :3].T + rig[:, 3]])
        pixels = centre - flip * focal_length * both[..., :2] / both[..., 2:]
        return pixels.reshape(-1)[given["rows"]], joints[given["scored"]].reshape(-1)

    return model


def mici_pose(options: Any) -> Callable[[], np.ndarray]:
    """Constrained NUTS, started from a posterior draw whose cost is not counted."""
    jax.config.update("jax_enable_x64", True)
    given = dict(np.load(options.peer_input))
    model, starts = pose_model(given), given["starts"]
    np.testing.assert_allclose(model(starts[0])[0], given["expected"], atol=0.01)

    def run() -> np.ndarray:
        start = starts[options.seed % len(starts)]
        inputs = sample_noisy_model(
            lambda u: model(u)[0], given["data"], given["noise"], start, options
        )
        return np.asarray(jax.jit(jax.vmap(lambda u: model(u)[1]))(inputs[0]))[None]

    return run
