"""The record of one whole run of the benchmarks, which may be made in several sittings."""

import json
import os
import platform
import subprocess
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

from benchmarks.repository import ROOT


def conditions(device: str) -> dict[str, str]:
    """What must stay the same between sittings: the machine, torch, and the library's code."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    pairs = (line.split(":", 1) for line in lines if ":" in line)
    processor = {name.strip(): value.strip() for name, value in pairs}
    model = (processor.get(name, "") for name in ("model name", "cpu family", "model"))
    code = sha256()
    for path in sorted(
        each for kind in ("py", "c", "h") for each in ROOT.glob(f"dgm_infer/**/*.{kind}")
    ):
        code.update(path.read_bytes())
    return {
        "processor": " ".join([platform.machine(), *model]).strip(),
        "number of cores": str(len(os.sched_getaffinity(0))),
        "device": device,
        "version of torch": version("torch"),
        "version of the library's code": code.hexdigest()[:12],
    }


class Record:
    """A folder with the output of each finished benchmark, and `run.json`, which lists them.

    Attributes:
        statuses: The exit status of each finished benchmark, by its name.
    """

    def __init__(self, folder: Path, now: dict[str, str]) -> None:
        self._folder, self._conditions = folder, now
        self.statuses: dict[str, int] = {}
        if not (folder / "run.json").exists():
            return
        stored = json.loads((folder / "run.json").read_text())
        if changed := [name for name in now if stored["conditions"].get(name) != now[name]]:
            raise SystemExit(
                f"The run in {folder} was begun with another {changed[0]}, so its figures would "
                "not be comparable. Delete that folder, or pass another `--record`."
            )
        self.statuses = stored["statuses"]

    def run(self, name: str, command: list[str], seconds: float) -> None:
        """Run a benchmark for at most `seconds`, and keep its output if it ran to its end."""
        self._folder.mkdir(parents=True, exist_ok=True)
        output = self._folder / f"{name.replace(' ', '_')}.txt"
        with output.open("w") as file:
            done = subprocess.run(command, stdout=file, timeout=seconds)
        print(output.read_text(), end="", flush=True)
        if done.returncode < 0:  # A signal ended it, so the next sitting repeats it.
            raise SystemExit(f"{name} was killed. Run this command again to go on.")
        self.statuses[name] = done.returncode
        listing = {"conditions": self._conditions, "statuses": self.statuses}
        (new := self._folder / "run.json.new").write_text(json.dumps(listing, indent=2))
        new.replace(self._folder / "run.json")
