"""Files of many frames: telling frames from people, following a person, and sampling a batch."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import stats

import dgm_infer as dgm
from dgm_infer import cli
from dgm_infer.models.camera import View
from dgm_infer.models.pose import PoseModel
from dgm_infer.models.pretrained import pose_body
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.keypoints import read_keypoints
from dgm_infer.pose.scene import build_scene
from dgm_infer.targets.problem import TargetOptions

DRAWN = PoseModel(pose_body(), [View(scale=200.0)]).simulate(8, seed=1)
BODY = (DRAWN["x"][0] - DRAWN["x"][0, 0]).double().numpy()
FIXTURES = Path(__file__).parents[1] / "fixtures"


def person(x, frame, **more):
    """Someone whose pelvis is at `x`, as AlphaPose lists them."""
    points = np.column_stack([BODY + np.array([x, 300]), np.full(19, 0.9)])
    return {"image_id": f"{frame}.jpg", "keypoints": points.flatten().tolist(), "idx": 0.0} | more


def written(folder, content, name="clip.json"):
    (path := folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def places(path, person, frame):
    return read_keypoints(path, person, frame=frame).pixels[..., 0, 0].nan_to_num(-1).tolist()


@pytest.fixture
def two_walkers(tmp_path):
    """They are listed in changing order, and the first is not detected in frame 12."""
    rows = [[person(100 + 5 * k, k), person(900 - 5 * k, k)] for k in range(10, 15)]
    rows[1].reverse()
    rows[2].pop(0)
    return written(tmp_path, [each for row in rows for each in row])


def test_frames_are_told_from_people(two_walkers):
    with pytest.raises(dgm.ModelError, match=r"5 frames, numbered 10 to 14.*2 people.*--frame 10"):
        read_keypoints(two_walkers, None)
    with pytest.raises(dgm.ModelError, match=r"Frame 11 of .* holds several people \(2\)"):
        read_keypoints(two_walkers, None, frame=11)
    assert places(two_walkers, 1, 11) == places(two_walkers, 1, "11.jpg") == 155
    assert places(two_walkers, None, "12") == 840


def test_without_a_frame_people_are_counted_through_the_file(two_walkers):
    found = read_keypoints(two_walkers, 4)
    assert (found.pixels[0, 0], found.notes[0]) == (840, "The keypoints are of frame 12.")


@pytest.mark.parametrize("frame", [range(10, 15), slice(None), "10:", np.arange(10, 15)], ids=str)
def test_a_person_is_followed_by_nearness(two_walkers, frame):
    assert places(two_walkers, 0, frame) == [150, 155, -1, 165, 170]
    assert places(two_walkers, 1, frame) == [850, 845, 840, 835, 830]


def test_a_tracker_is_believed_over_nearness(tmp_path):
    rows = [
        person(100, 0, idx=1),
        person(900, 0, idx=2),
        person(110, 1, idx=2),
        person(890, 1, idx=1),
    ]
    assert places(written(tmp_path, rows), 0, range(2)) == [100, 890]


def test_every_kind_of_clip(tmp_path):
    people = [person(100 + 10 * k, k) for k in range(3)]
    arrays = np.array([each["keypoints"] for each in people]).reshape(3, 19, 3)
    (folder := tmp_path / "frames").mkdir()
    for k, each in enumerate(people):
        written(
            folder,
            {"people": [{"pose_keypoints_2d": each["keypoints"]}]},
            f"v_{k:04}_keypoints.json",
        )
    long = [
        f"{k},{name},{x},{y}"
        for k in range(3)
        for name, (x, y, _) in zip(NAMES, arrays[k], strict=True)
    ]
    wide = [[f"{name}_{axis}" for name in NAMES for axis in "xyc"], *arrays.reshape(3, -1)]
    contents = [
        [{"frame_id": k, "instances": [{"keypoints": x.tolist()}]} for k, x in enumerate(arrays)],
        [{"people": [{"pose_keypoints_2d": each["keypoints"]}]} for each in people],
        {
            each["image_id"]: {"people": [{"pose_keypoints_2d": each["keypoints"]}]}
            for each in people
        },
        arrays.tolist(),
        "\n".join(["frame,joint,x,y", *long]),
        "\n".join(",".join(map(str, row)) for row in wide),
    ]
    files = [written(tmp_path, content, str(k)) for k, content in enumerate(contents)]
    for source in (*files, folder, arrays, arrays[:, None]):
        assert places(source, None, "0:3:2") == [100, 120]
        assert places(source, None, 1) == 110


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (3, "no frame 3.*10 to 14"),
        (range(12, 20), "no frame 15"),
        ("20:30", "no frame from 20"),
        ("a.jpg", "no frame 'a.jpg'"),
        (-1, "whole number"),
        (1.5, "whole number"),
        ("::0", "step"),
        ([], "0 frames"),
        (range(10**9), "1 to 1,000"),
    ],
    ids=str,
)
def test_wrong_frames_get_a_message(two_walkers, frame, message):
    with pytest.raises(dgm.ModelError, match=message):
        read_keypoints(two_walkers, 0, frame=frame)


def test_a_body_without_a_cut_faces_any_way_whatever_its_ring():
    drawn = PoseModel(pose_body(), [View(from_behind=None)]).simulate(4000, seed=0)
    hips = drawn["joints"][(drawn["ring"][:, 0] - 1.5).abs() < 0.4, NAMES.index("left_hip")]
    facing = torch.atan2(hips[:, 2], hips[:, 0])
    assert stats.kstest(facing, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001


def test_frames_that_miss_different_joints_share_a_batch_and_keep_their_likelihoods():
    pixels = DRAWN["x"][:2].clone()
    pixels[0, 3], pixels[1, 7] = torch.nan, torch.nan
    scene = build_scene([read_keypoints(pixels, None, frame=range(2))], noise=40.0)
    target = scene.problem.target(TargetOptions(dtype=torch.float64))
    inputs = torch.randn(3, target.input_dim, generator=torch.manual_seed(0)).double()
    drawn = scene.problem.generator.double()(inputs)
    errors = ((drawn["x"] - scene.pixels) / scene.noise).nan_to_num(0.0).numpy()
    density = 0.97 * stats.multivariate_normal([0, 0]).pdf(errors)
    density += 0.03 * stats.multivariate_t([0, 0], 9 * np.eye(2), df=1).pdf(errors)
    exact = stats.norm(1.5, 0.15).logpdf(drawn["ring"][:, 0]) + np.log(density).sum(-1)
    found = -target.neg_log_likelihood(inputs.repeat(2, 1)).view(2, 3).numpy()
    assert len(target.groups([0, 1])) == 1
    np.testing.assert_allclose(np.diff(found), np.diff(exact), rtol=1e-6)


def test_the_command_draws_and_saves_a_clip(two_walkers, capsys, monkeypatch):
    monkeypatch.chdir(two_walkers.parent)
    flags = "--frame 11:14 --person 1 --chains 4 --draws 8 --samples s.npz --quiet"
    assert cli.main(["pose", "clip.json", *flags.split()]) == 0
    printed = capsys.readouterr()
    assert "NaN in frame 12" in printed.err
    assert "In frames 11, 13" in printed.err
    assert "Problem" not in printed.err
    assert "2 of 3 were sampled" in printed.out
    assert np.asarray(Image.open("pose.png")).std() > 20
    with np.load("s.npz") as new, np.load(FIXTURES / "pose-format-2.npz") as old:
        assert new["joints"].shape == old["joints"].shape == (3, 4, 8, 19, 3)
        assert np.isnan(new["joints"]).any((1, 2, 3, 4)).tolist() == [False, True, False]
        for key in set(old) - {"joints"}:
            np.testing.assert_array_equal(new[key], old[key])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dgm_infer.ConvergenceWarning")
def test_a_clips_intervals_cover_the_models_own_bodies():
    model = PoseModel(pose_body(), [View(), View()])
    drawn = model.simulate(24, seed=2)
    pixels = drawn["x"] + 4 * torch.randn(drawn["x"].shape, generator=torch.manual_seed(0))
    options = {"frame": range(24), "noise": 4.0, "draws": 60, "seed": 0, "progress": False}
    pose = dgm.infer_pose(pixels[:, 0], second=pixels[:, 1], **options)
    ends = pose.joints[..., 1:, :].flatten(1, 2).quantile(torch.tensor([0.05, 0.95]), dim=1)
    truth = drawn["joints"][:, 1:]
    shares = ((ends[0] < truth) & (truth < ends[1])).double().mean((1, 2))
    assert abs(shares.mean() - 0.9) < 3 * shares.std() / len(shares) ** 0.5
