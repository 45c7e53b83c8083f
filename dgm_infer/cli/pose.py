"""Infer a 3D pose from 2D keypoints, and draw the posterior."""

import argparse
from pathlib import Path

import dgm_infer as dgm
from dgm_infer.cli.options import add_shared_options, check_outputs, sample_arguments
from dgm_infer.models.pretrained import shipped_file

SCENE_OPTIONS = (
    "person", "frame", "image_size", "second", "second_person", "focal_length", "centre", "rig",
    "noise",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "keypoints",
        nargs="?",
        type=Path,
        help="a detector's JSON, labels or CSV, or a folder of them by frame (default: an example)",
    )
    add("--person", type=int, metavar="N", help="which of the frame's people, from 0")
    add(
        "--frame",
        metavar="N",
        help="which picture of a video, by number or name; or START:STOP[:STEP] for a clip, which "
        "ends before STOP",
    )
    add(
        "--image-size",
        type=float,
        nargs=2,
        metavar=("WIDTH", "HEIGHT"),
        help="in pixels; normalised keypoints need it unless their file gives it",
    )
    add("--samples", type=Path, metavar="FILE.npz", help="also save the 3D joints")
    add("--second", type=Path, metavar="KEYPOINTS", help="another view at the same moment")
    add("--second-person", type=int, metavar="N", help="which of that view's people, from 0")
    add("--focal-length", type=float, metavar="PIXELS", help="default: inferred")
    add("--centre", type=float, nargs=2, metavar=("X", "Y"), help="the pixel on the lens's axis")
    add(
        "--rig",
        type=float,
        nargs="+",
        metavar="NUMBER",
        help="the metres that the second camera stands to the right, or the 12 numbers of "
        "OpenCV's [R | t] row by row (default: inferred)",
    )
    add(
        "--noise",
        type=float,
        metavar="PIXELS",
        help="sd of a keypoint with confidence 1 (default: 2 cm at the body)",
    )
    add_shared_options(parser, out="pose.png")


def run(options: argparse.Namespace) -> None:
    check_outputs(options, options.keypoints, options.second)
    pose = dgm.infer_pose(
        options.keypoints or shipped_file("pose-example.csv"),
        **{name: getattr(options, name) for name in SCENE_OPTIONS},
        **sample_arguments(options),
    )
    print(pose)
    if options.samples:
        pose.save(options.samples)
        print(f"Wrote {options.samples}")
    pose.plot().savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")
