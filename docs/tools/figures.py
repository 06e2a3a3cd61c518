"""Redraw the pictures in docs/images: all of them, or those whose names are given.

Each script is run as text, in a new process and an empty folder, just as if it had been pasted there.
"""

import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent.parent
SCRIPTS = [DOCS / "tools" / "why_b_and_c.py", *sorted((DOCS.parent / "examples").glob("*.py"))]
SHOW = "plt.show()"


def draw(script: Path) -> None:
    code = script.read_text(encoding="utf-8").replace(SHOW, 'plt.savefig("plot.png", dpi=80)')
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MPLBACKEND": "Agg"}
        subprocess.run([sys.executable, "-"], input=code.encode(), cwd=folder, env=environment, check=True)
        picture = Image.open(io.BytesIO(Path(folder, "plot.png").read_bytes()))
    small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(DOCS / "images" / f"{script.stem}.png", optimize=True)


if __name__ == "__main__":
    plotting = {script.stem: script for script in SCRIPTS if SHOW in script.read_text(encoding="utf-8")}
    if unknown := set(sys.argv[1:]) - set(plotting):
        sys.exit(f"There is no picture {', '.join(sorted(unknown))}. Choose from {', '.join(plotting)}.")
    for name in sys.argv[1:] or plotting:
        print(f"== {name}", flush=True)
        draw(plotting[name])
