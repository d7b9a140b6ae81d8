"""The pictures of the manual's gallery that no other demo draws, and the README's animation.

    python demos/gallery.py [EXAMPLE ...]

Runs each example into results/gallery, and copies one of its pictures into docs/images.
"""

import shutil
import sys
from pathlib import Path

from PIL import Image, ImageSequence

import vme_fenicsx as vme

EXAMPLES = Path(vme.__file__).parent / "examples"
IMAGES, OUT = Path(__file__).parents[1] / "docs" / "images", Path("results/gallery")
# The command of each example, its picture, and the field that colours the body.
PICTURES = {
    "bar": (vme.run, "xt", None),
    "piston": (vme.run, "xt", None),
    "graded-stack": (vme.run, "xt", None),
    "meshed-strip": (vme.run, "deformed_2", "cauchy_stress"),
    "preloaded-string": (vme.run, "probes", None),
    "drop-test": (vme.run, "deformed_2", "cauchy_stress"),
    "resonator-response": (vme.harmonic, "response", None),
    "defect-bands": (vme.bands, "bands", None),
    "honeycomb-crush": (vme.crush, "deformed", "cauchy_stress"),
    "helmet-liner": (vme.run, "deformed", "cauchy_stress"),
}
CHANGES = {"honeycomb-crush": {"output.frames": 32}}
VIEWS = {"helmet-liner": {"camera": (-90, 8), "size": (7.5, 8.5), "range": (0, 1.2e7)}}


def draw(name):
    command, picture, field = PICTURES[name]
    animated = picture == "deformed"
    case = vme.load_case(EXAMPLES / f"{name}.toml", CHANGES.get(name, {}))
    result = command(case, OUT / name, resume=True, quiet=True)
    paths = vme.plot(result, field=field, animation=animated, dpi=70, **VIEWS.get(name, {}))
    (path,) = (path for path in paths if path.stem == picture)
    target = IMAGES / f"example-{name}{path.suffix}"
    if animated:
        # Fewer colours keep the file small.
        first, *rest = (
            f.convert("RGB").quantize(64) for f in ImageSequence.Iterator(Image.open(path))
        )
        first.save(target, optimize=True, save_all=True, append_images=rest, duration=120, loop=0)
    else:
        shutil.copy(path, target)


if __name__ == "__main__":
    for example in sys.argv[1:] or PICTURES:
        draw(example)
        print(example, flush=True)
