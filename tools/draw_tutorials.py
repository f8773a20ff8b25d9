"""Run every tutorial, or the one with the given number, and save its picture in few colours."""

import io
import runpy
import sys
from pathlib import Path

import matplotlib
from PIL import Image

TUTORIALS = Path(__file__).parent.parent / "tutorials"

if __name__ == "__main__":
    matplotlib.use("Agg")
    for script in sorted(TUTORIALS.glob(f"{sys.argv[1] if sys.argv[1:] else ''}*.py")):
        drawn = io.BytesIO()
        runpy.run_path(str(script))["figure"].savefig(drawn, dpi=90)
        picture = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        picture.save(TUTORIALS / "pictures" / f"{script.stem}.png", optimize=True)
