"""Run every tutorial and save its picture, with few colours so that it stays small."""

import io
import runpy
from pathlib import Path

import matplotlib
from PIL import Image

TUTORIALS = Path(__file__).parent.parent / "tutorials"

if __name__ == "__main__":
    matplotlib.use("Agg")
    for script in sorted(TUTORIALS.glob("*.py")):
        drawn = io.BytesIO()
        runpy.run_path(str(script))["figure"].savefig(drawn, dpi=90)
        picture = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        picture.save(TUTORIALS / "pictures" / f"{script.stem}.png", optimize=True)
