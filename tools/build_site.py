"""Build the manual into a site with MkDocs. It exits with 1 if a link is broken."""

import logging
import shutil
from pathlib import Path

from mkdocs.commands.build import build
from mkdocs.config import load_config

ROOT = Path(__file__).resolve().parents[1]
PAGES = ("README.md", "docs/*", "pretrained/*.md", "pretrained/*.png")
EXAMPLES = ("examples/*.*", "examples/papers/*.py")


def copy_pages(folder: Path) -> None:
    """Fill `folder` with the pages and the files that they link to, laid out as they are here."""
    shutil.rmtree(folder, ignore_errors=True)
    for path in (each for pattern in PAGES + EXAMPLES for each in ROOT.glob(pattern)):
        copy = folder / path.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)


def build_site(pages: Path, site: Path) -> None:
    """Raises `SystemExit` if MkDocs warns of anything."""
    build(load_config(str(ROOT / "mkdocs.yml"), docs_dir=str(pages), site_dir=str(site)))


if __name__ == "__main__":
    logging.basicConfig(format="%(levelname)s: %(message)s")
    copy_pages(ROOT / "build" / "pages")
    build_site(ROOT / "build" / "pages", ROOT / "build" / "site")
    print("Open build/site/index.html.")
