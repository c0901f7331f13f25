"""Renew the manual's pictures: run each demo, and put a small copy of its picture in docs/images/.

Run: python scripts/gallery.py [DEMO ...]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.spatial import KDTree

from dolfinx_fosls.plotting.colours import palette_for

ROOT = Path(__file__).resolve().parent.parent
MAX_BYTES = 120_000
MAX_WIDTH = 1400


def with_palette(picture):
    colours = palette_for(picture)
    nearest = KDTree(colours.reshape(-1, 3)).query(np.asarray(picture))[1]
    result = Image.fromarray(nearest.astype(np.uint8))
    result.putpalette(colours.tolist())
    return result


def shrink(source, target):
    """Save with a palette, at the largest width that keeps the file below MAX_BYTES."""
    picture = Image.open(source).convert("RGB")
    width = min(picture.width, MAX_WIDTH)
    while True:
        size = (width, round(picture.height * width / picture.width))
        small = picture.resize(size, Image.Resampling.LANCZOS)
        with_palette(small).save(target, optimize=True)
        if target.stat().st_size <= MAX_BYTES:
            return
        width = int(0.93 * width)


def main(names):
    demos = {path.stem: path for path in sorted((ROOT / "demos").rglob("*.py"))}
    if unknown := set(names) - set(demos):
        sys.exit(f"no demo {unknown.pop()!r}; the demos are {', '.join(demos)}")
    for name in names or demos:
        print(f"== {name}", flush=True)
        subprocess.run([sys.executable, demos[name]], cwd=ROOT, check=True)
        copy = demos[name].relative_to(ROOT / "demos").with_suffix(".png")
        shrink(ROOT / "output" / f"{name}.png", ROOT / "docs" / "images" / copy)


if __name__ == "__main__":
    main(sys.argv[1:])
