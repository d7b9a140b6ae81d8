"""Each method and scheme on the demo's strip, against `dns` with a short step, on one core.

python benchmarks/methods.py
"""

import tempfile
from pathlib import Path

import vme_fenicsx as vme

CASE = Path(__file__).parents[1] / "demos" / "pulse.toml"
COMMON = {"domain.tiles": [16, 2], "time.end": 10.0, "output.frames": 4, "output.probes": {}}
OPTIONS = {
    "`dns`, `ee-ssm`": {"method.name": "dns"},
    "`vme`, `ee-ssm`": {},
    "`vme`, `ee-cdm`": {"time.scheme": "ee-cdm"},
    "`vme`, `ei-ssm`": {"time.scheme": "ei-ssm"},
    "`vme` on the paper's patch, 1 x 2": {"method.coarse_elements": 1, "method.coarse_degree": 2},
    "`coarse`": {"method.name": "coarse"},
}

with tempfile.TemporaryDirectory() as folder:

    def run(name, overrides):
        case = vme.load_case(CASE, COMMON | overrides)
        return vme.run(case, Path(folder) / name, overwrite=True, quiet=True)

    reference = run("reference", {"method.name": "dns", "time.cfl": 0.4})
    print("| Method | Steps | Stepping | Displacement | Stress |\n|---|---|---|---|---|")
    for label, overrides in OPTIONS.items():
        result = run("trial", overrides)
        errors, summary = vme.compare(result, reference), result.summary
        cells = [label, str(summary["steps"]), f"{summary['seconds']['stepping']:.2f} s"]
        cells += [f"{100 * errors[name]['l2']:.2g} %" for name in ("displacement", "stress")]
        print(f"| {' | '.join(cells)} |", flush=True)
