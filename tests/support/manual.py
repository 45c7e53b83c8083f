"""Run the code on a page of the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        exec(code, names)
    return names
