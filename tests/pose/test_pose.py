"""The body, the cameras, and inference on them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from made_up import result_of
from PIL import Image
from scipy import stats
from scipy.spatial.transform import Rotation

import dgm_infer as dgm
from dgm_infer import cli
from dgm_infer.models.pretrained import pose_body, shipped_file
from dgm_infer.models.skeleton import ANGLES, BONES, JOINTS, NAMES, PARENTS
from dgm_infer.pose import report
from dgm_infer.pose.keypoints import read_keypoints
from dgm_infer.pose.scene import build_scene
from dgm_infer.results.diagnostics import judge_mixing

EXAMPLE = shipped_file("pose-example.csv")
PRIOR = dgm.pretrained("pose").simulate(2000, seed=0)
TURN = Rotation.from_euler("y", 60, degrees=True).as_matrix()
RIG = np.column_stack([TURN, [0, 0, 4] - TURN @ [0, 0, 4]])
LENS = {"focal_length": 900.0, "centre": (600.0, 400.0)}


def photograph(points, rig=None):
    """OpenCV's pin-hole camera, on points along the library's axes."""
    points = np.asarray(points) * [1, -1, -1]
    points = points if rig is None else points @ rig[:, :3].T + rig[:, 3]
    pixels = LENS["centre"] + LENS["focal_length"] * points[:, :2] / points[:, 2:]
    return dict(zip(NAMES, pixels, strict=True))


def test_kinematics_match_a_loop_over_joints():
    skeleton, angles, lengths = pose_body().skeleton, PRIOR["angles"][:3], PRIOR["bone_lengths"][:3]
    found = skeleton(angles.T, lengths.T)
    for draw in range(3):
        given, frames, points = dict(zip(ANGLES, angles[draw].tolist(), strict=True)), [], []
        for joint, parent, rest in zip(JOINTS, PARENTS, skeleton.rest.numpy(), strict=True):
            euler = [given.get((joint.name, axis), 0.0) for axis in "xzy"]
            local = rest @ Rotation.from_euler("XZY", euler).as_matrix()
            frames.append(local if parent < 0 else frames[parent] @ local)
            length = float(lengths[draw, BONES.index(joint.bone)]) if joint.bone else 0.0
            points.append((points[parent] if points else 0) + length * frames[-1][:, 1])
        np.testing.assert_allclose(found[..., draw].T, points, atol=1e-5)


def test_both_derivatives_of_the_kinematics():
    skeleton = pose_body().skeleton.double()
    inputs = [PRIOR[name][:1].T.double().requires_grad_() for name in ("angles", "bone_lengths")]
    assert torch.autograd.gradcheck(skeleton, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(skeleton, inputs, fast_mode=True)


def test_prior_bodies_are_upright_life_sized_and_face_any_way():
    joints = dict(zip(NAMES, PRIOR["joints"].unbind(1), strict=True))
    assert 1.2 < (joints["head"] - joints["left_ankle"])[:, 1].median() < 1.6
    facing = torch.atan2(joints["left_hip"][:, 2], joints["left_hip"][:, 0])
    assert stats.kstest(facing, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001


def test_both_cameras_of_a_rig_are_pin_holes():
    seen = [read_keypoints(EXAMPLE, None)] * 2
    draw = {
        k: v[0].numpy()
        for k, v in build_scene(seen, rig=RIG, **LENS).problem.generator.simulate(1, seed=0).items()
    }
    sideways = (draw["x"][0, 0] - LENS["centre"]) * [1, -1] / LENS["focal_length"]
    points = draw["joints"] + draw["distance"] * np.array([*sideways, -1])
    for found, rig in zip(draw["x"], (None, RIG), strict=True):
        np.testing.assert_allclose(found, list(photograph(points, rig).values()), atol=0.05)


def test_noise_follows_confidence():
    points = photograph(PRIOR["joints"][0].numpy() - [0, 0, 4])
    points["nose"] = (*points["nose"], 0.25)
    noise = build_scene([read_keypoints(points, None)], noise=2.0).noise
    assert noise[0, [NAMES.index("nose"), NAMES.index("left_knee")], 0].tolist() == [8.0, 2.0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"focal_length": 35}, "in pixels"),
        ({"noise": 0}, "positive"),
        ({"centre": 3}, r"\(x, y\)"),
        ({"rig": 0.2}, "needs a `second`"),
        ({"second_person": 0}, "Give `second`"),
        ({"rig": 2 * RIG, "second": EXAMPLE, **LENS}, "rotation"),
        ({"rig": 200, "second": EXAMPLE, **LENS}, "in metres"),
    ],
)
def test_wrong_cameras_get_a_message(options, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.infer_pose(EXAMPLE, **options)


@pytest.mark.parametrize("case", ["mixed", "modes", "drifting", "stranded"])
def test_the_report_tells_ambiguity_from_failure(case):
    rng = torch.Generator().manual_seed(0)
    joints = PRIOR["joints"][0] + 0.01 * torch.randn(16, 100, 19, 3, generator=rng)
    errors = torch.randn(16, 100, 1, 19, 2, generator=rng)
    wrist = joints[..., NAMES.index("left_wrist"), 2]
    wrist.copy_(joints[..., NAMES.index("left_elbow"), 2])
    if case == "drifting":
        wrist += 0.05 * torch.randn(16, 100, generator=rng).cumsum(1)
    else:
        wrist += 0.2 * torch.randn(16, 1 if case == "modes" else 100, generator=rng).sign()
    errors[0] *= 2 if case == "stranded" else 1
    seen = errors, torch.zeros(1, 19, 2), torch.ones(1, 19, 2)
    found = report.assess(joints, *seen, judge_mixing(result_of(joints.flatten(2))))
    expected = {"mixed": report.MIXED, "modes": report.MODES}.get(case, report.UNMIXED)
    assert found.verdict == expected
    assert bool(found.warnings) == (case != "mixed")  # Sixteen chains cannot weigh two modes.
    assert found.stranded == (case == "stranded")
    assert any("left forearm points towards" in line for line in found.lines)


def assessed(pixels, is_gaussian=False):
    """The report on keypoints, if the posterior were tight around the first prior draw."""
    rng = torch.Generator().manual_seed(0)
    joints = PRIOR["joints"][0] + 0.01 * torch.randn(16, 100, 19, 3, generator=rng)
    drawn = PRIOR["x"][0] + 2 * torch.randn(16, 100, 1, 19, 2, generator=rng)
    mixing = judge_mixing(result_of(joints.flatten(2)))
    return report.assess(
        joints, drawn, pixels[None], torch.full((1, 19, 2), 2.0), mixing, is_gaussian
    )


def test_the_report_names_stray_keypoints_and_warns_of_many():
    pixels = PRIOR["x"][0].clone()
    assert not assessed(pixels).doubts
    pixels[NAMES.index("left_knee"), 0] += 200
    found = assessed(pixels)
    assert found.doubts == [
        "Distrusted: left_knee (200 pixels off). These count for little in the pose."
    ]
    assert found.fit < 1.1
    assert not found.warnings
    assert "No pose was found" in assessed(pixels, is_gaussian=True).fit_warning
    pixels[-5:] -= 300
    assert "6 of the 19" in assessed(pixels).warnings[0]


@pytest.mark.parametrize("parts", [["wrist"], ["elbow", "wrist"], ["knee", "ankle", "toe"]])
def test_the_report_names_a_swap(parts):
    pixels = PRIOR["x"][0].clone()
    for part in parts:
        pair = [NAMES.index(f"{side}_{part}") for side in ("left", "right")]
        pixels[pair] = pixels[pair[::-1]]
    found = assessed(pixels)
    assert found.suspects.swaps == [(0, tuple(parts))]
    assert f"swap: exchanging left_{parts[0]} with right_{parts[0]}" in repr(found.lines)


@pytest.mark.parametrize("place", [100.0, 9000.0])
def test_a_wild_keypoint_leaves_the_default_noise_alone(place):
    seen = read_keypoints(EXAMPLE, None)
    wild = seen._replace(pixels=seen.pixels.index_fill(0, torch.tensor(6), place))
    torch.testing.assert_close(*(build_scene([x]).noise for x in (seen, wild)), rtol=0.1, atol=0)


def test_the_command_draws_and_saves(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["pose", "--chains", "4", "--draws", "8", "--samples", "s.npz", "--quiet"]) == 0
    printed = capsys.readouterr()
    assert "Failure to mix" in printed.err
    assert float(printed.out.split("keypoints by ")[1].split()[0]) < 1.3
    assert np.asarray(Image.open("pose.png")).std() > 20
    # What format 1 holds, every later save must hold too.
    with (
        np.load("s.npz") as new,
        np.load(Path(__file__).parents[1] / "fixtures/pose-format-1.npz") as old,
    ):
        assert new["joints"].shape[2:] == old["joints"].shape[2:] == (19, 3)
        for key in set(old) - {"joints"}:
            np.testing.assert_array_equal(new[key], old[key])


@pytest.mark.slow
def test_two_views_recover_a_body():
    truth = PRIOR["joints"][0].numpy()
    first, second = (photograph(truth - [0, 0, 4], rig) for rig in (None, RIG))
    pose = dgm.infer_pose(first, second=second, rig=RIG, noise=2.0, seed=0, progress=False, **LENS)
    assert np.linalg.norm(pose.joints.mean((0, 1)).numpy() - truth, axis=-1).mean() < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dgm_infer.ConvergenceWarning")
def test_a_wild_keypoint_is_named_and_hardly_moves_the_others():
    clean, knee = read_keypoints(EXAMPLE, None).pixels, NAMES.index("left_knee")
    cases = [clean, *(clean.index_fill(0, torch.tensor(knee), x) for x in (torch.nan, 100.0))]
    sound, without, pose = (dgm.infer_pose(x, seed=0, progress=False) for x in cases)
    means = [each.joints.mean((0, 1))[torch.arange(19) != knee] for each in (sound, without, pose)]
    assert (means[2] - means[0]).norm(dim=-1).mean() < 0.03
    # Losing the true knee moves the foot by 3 cm in depth. The wild one must add next to nothing.
    assert (means[2] - means[1]).norm(dim=-1).max() < 0.01
    assert "Distrusted: left_knee (" in repr(pose)
    assert "No keypoint is distrusted" in repr(sound)


def test_a_scene_ignores_the_default_device():
    with torch.device("meta"):
        scene = build_scene([read_keypoints(EXAMPLE, None)] * 2, rig=0.2, **LENS)
        assert scene.problem.generator.simulate(2)["x"].isfinite().all()
