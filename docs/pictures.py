"""Makes the manual's pictures: runs each page's example, and takes figures from its report."""

import argparse
import base64
import html
import io
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import PIL.Image

DOCS = Path(__file__).resolve().parent
LARGEST = 1100, 430
# For each page, how the descriptions of its figures begin.
FIGURES = {
    "cardiac": ["The outlines at end systole", "Circumferential strain"],
    "chemokine": ["The image", "The fit", "The residual"],
    "frap": ["Map of the diffusivity"],
    "frap-images": ["Recovery curve", "Diffusivity against mobile fraction"],
    "patterns": ["Target, state and control"],
    "registration": ["Before", "After", "Deformed grid"],
    "tumor": ["Outlines", "Density", "Standard deviation"],
}
GALLERY = re.findall(r"gallery-(\w+)\.webp", (DOCS / "gallery.md").read_text("utf-8"))


def figures(report, wanted):
    found = re.findall(r'<img alt="([^"]*)"[^>]*?base64,([^"]*)"', report.read_text("utf-8"))
    for start in wanted:
        data = next(data for text, data in found if html.unescape(text).startswith(start))
        yield PIL.Image.open(io.BytesIO(base64.b64decode(data)))


def save(page, images):
    size = sum(image.width for image in images), max(image.height for image in images)
    row, left = PIL.Image.new("RGB", size, "white"), 0
    for image in images:
        row.paste(image.convert("RGB"), (left, 0))
        left += image.width
    row.thumbnail(LARGEST, PIL.Image.LANCZOS)
    row.save(DOCS / f"{page}.webp", quality=85)


def collect(folder):
    save("tutorial", [PIL.Image.open(folder / "page-tutorial/tutorial.png")])
    save("design", [PIL.Image.open(folder / f"page-design/design{k}.png") for k in ("", "-shape")])
    for name in GALLERY:
        files = sorted(folder.glob(f"page-gallery/{name}*.png"), reverse=True)
        save(f"gallery-{name}", list(map(PIL.Image.open, files)))
    for page, wanted in FIGURES.items():
        save(page, list(figures(folder / f"page-{page}/fit/report.html", wanted)))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    pages = "tutorial", "design", "gallery", *FIGURES
    tests = [f"tests/test_docs.py::test_a_page_runs[{page}]" for page in pages]
    with tempfile.TemporaryDirectory() as scratch:
        pytest = [sys.executable, "-m", "pytest", "-n0", "-m", "slow", "--basetemp", scratch]
        subprocess.run([*pytest, *tests], cwd=DOCS.parent, check=True)
        collect(Path(scratch))
