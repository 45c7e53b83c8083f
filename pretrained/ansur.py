"""Bone lengths from the ANSUR II survey of body measurements."""

import csv
from pathlib import Path

import numpy as np
from mocap import Array

from dgm_infer.models.skeleton import BONES


def load_ansur(folder: Path) -> Array:
    """Lengths `(person, bone)` in metres, for everyone in the folder's CSV files."""
    people = []
    for path in sorted(folder.glob("*.csv")):
        with path.open(encoding="latin-1", newline="") as file:
            people += [_bones(row) for row in csv.DictReader(file)]
    if not people:
        raise SystemExit(f"{folder} has no ANSUR II .csv files. Give the folder that holds them.")
    return np.array([[person[bone] for bone in BONES] for person in people]) / 1000


def _bones(row: dict[str, str]) -> dict[str, float]:
    """The survey measures the skin. The factors and offsets move inwards to the joint centres."""

    def mm(name: str) -> float:
        return float(row[name])

    neck_height = mm("suprasternaleheight") - 80  # Where the skeleton's clavicles meet.
    back = neck_height - mm("trochanterionheight")
    return {
        "lower_back": back / 2,
        "upper_back": back / 2,
        "half_hips": 0.27 * mm("hipbreadth"),
        "thigh": mm("trochanterionheight") - mm("lateralfemoralepicondyleheight"),
        "shin": mm("lateralfemoralepicondyleheight") - mm("lateralmalleolusheight"),
        "foot": 0.55 * mm("footlength"),
        "neck": mm("stature") - mm("tragiontopofhead") - neck_height,
        "face": 0.57 * mm("headlength"),
        "clavicle": 0.47 * mm("biacromialbreadth"),
        "upper_arm": 0.88 * mm("acromionradialelength"),
        "forearm": mm("radialestylionlength"),
    }
