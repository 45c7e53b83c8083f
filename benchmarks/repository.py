"""Access to the repository's scripts that define models and read data for the benchmarks."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).resolve().parents[1]


def import_script(path: str) -> ModuleType:
    """Import a script by its path from the repository's root.

    Its folder joins `sys.path`, because these scripts import their neighbours by bare name.
    """
    script = ROOT / path
    if str(script.parent) not in sys.path:
        sys.path.append(str(script.parent))
    return importlib.import_module(script.stem)
