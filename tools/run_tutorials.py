"""Run the manual's tutorials, and write what they print and draw back into `docs/`.

A `text` block that directly follows a `python` block holds that block's printed output.
"""

import argparse
import contextlib
import io
import re
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[1] / "docs"
CELL = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def with_fresh_output(page: str) -> str:
    """The text of a tutorial, after running its code in the current folder."""
    names: dict[str, Any] = {}

    def run(cell: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(cell["code"], names)
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{cell['code']}```\n{output}"

    return CELL.sub(run, page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(DOCS.glob("tutorial-*.md")))
    for page in [each.resolve() for each in parser.parse_args().pages]:
        with contextlib.chdir(DOCS):
            page.write_text(with_fresh_output(page.read_text()))


if __name__ == "__main__":
    main()
