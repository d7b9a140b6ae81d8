"""`adaptive` on the loads that `reduced` gets wrong: python benchmarks/adaptive_range.py [CELL ...]

    --rows N      The strips' width in tiles (9). At 3 they are those of docs/reduced.md, which are
                  too small for `adaptive` to reduce any tile.
    --only WORD   Only the cases whose name has this word.

The cases are those of "Beyond the range" in docs/reduced.md, and the push at free corners. Times
are the processor time of the whole run, with the reduced cell on disk. Where the error is above
2 %, `dns` runs again with a step that is 5 % shorter, to show how far it is from itself.
"""

import argparse

from adaptive import OUT, direct_run, timed
from reduced_cases import LONG, base, beyond_the_range, energy_over_work, struck

import vme_fenicsx as vme
from vme_fenicsx.engine.stepping.noh_bathe import NohBathe


def measure(name, label, case, rows):
    case["output"] |= {"fields": ["displacement"], "precision": "single"}
    folder = OUT / f"{name}-{rows}-{label.replace(',', '').replace(' ', '-')}"
    direct, slow = direct_run(case, folder / "dns")
    result, seconds = timed(case, {"method.name": "adaptive"}, folder / "adaptive")
    errors, summary = vme.compare(result, direct)["displacement"], result.summary
    own = summary["adaptive"]
    print(
        f"{name}, {label}: off by {errors['l2']:.2%} (L2) and {errors['max']:.2%} (largest); "
        f"{seconds:.1f} s, {seconds / slow:.2f} of dns; at most {own['most_full_tiles']} of "
        f"{summary['tiles']} full, all from {own.get('all_full_from')}; "
        f"estimate {own.get('error', 0):.2%}; {[w[:40] for w in summary['warnings']]}",
        flush=True,
    )
    if label == LONG:
        print(" ", energy_over_work(result))
    if errors["max"] > 0.02:
        other = direct_run(case, folder / "shorter", {"time.cfl": 0.95 * NohBathe().default_cfl})[0]
        print(
            f"  two runs of dns differ by {vme.compare(other, direct)['displacement']['max']:.2%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cells", nargs="*", default=["inclusion", "hole"])
    parser.add_argument("--rows", type=int, default=9)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    for name in options.cells:
        corners = struck(base(name), "push", 0.1)
        for label, case in (beyond_the_range(name, options.rows) | {"corners": corners}).items():
            if options.only in label:
                measure(name, label, case, options.rows)
