"""The force kernels against this machine's measured peak, and every material against Neo-Hookean.

    python benchmarks/kernels.py

An operation is one vector addition, multiplication or division; a fused multiply-add counts as two.
"""

import timeit

import numpy as np
from speed import CELLS, MATERIALS, body

from vme_fenicsx.arrays import aligned_zeros
from vme_fenicsx.engine.kernels import native
from vme_fenicsx.engine.kernels.generate import operation_count

PROBES = """
double arithmetic(long n, double x) {
  vec sum[12], total = splat(0);
  UNROLL EACH(k, 12) sum[k] = splat(k);
  EACH(i, n) UNROLL EACH(k, 12) sum[k] = sum[k] * x + 1;
  UNROLL EACH(k, 12) total += sum[k];
  return lane_sum(total);
}
void triad(vec *a, const vec *b, const vec *c, long n) { EACH(i, n) a[i] = b[i] + 2 * c[i]; }
"""
OTHERS = {
    "neo-hookean-quadratic": {"E": 1, "nu": 0.3},
    "mooney-rivlin": {"C10": 0.15, "C01": 0.05, "nu": 0.3},
    "yeoh": {"C10": 0.2, "C20": -0.02, "C30": 0.01, "nu": 0.3},
    "st-venant-kirchhoff": {"E": 1, "nu": 0.3},
    "linear-elastic": {"E": 1, "nu": 0.3},
}


def best(function, repeat=40):
    return min(timeit.repeat(function, number=1, repeat=repeat))


def peaks():
    """Floating-point operations a second, and bytes a second from memory."""
    lanes = native.lane_count()
    library = native.load(PROBES, lanes)
    arrays = [aligned_zeros(2**24) for _ in range(3)]
    for array in arrays:
        array[:] = 1
    flops = 24 * lanes * 10**5 / best(lambda: library.arithmetic(10**5, 0.5))
    return flops, 3 * 8 * 2**24 / best(lambda: library.triad(*arrays, 2**24 // lanes), 5)


def force_seconds(element, overrides=None):
    kernel = body(element, overrides).kernel
    layout = kernel.layout
    u, f = (
        layout.from_tiles(np.tile(0.05 * np.sin(kernel.cell.x), (layout.tiles, 1, 1))),
        layout.zeros(),
    )
    return kernel, best(lambda: kernel.force(u, u, f))


def main():
    flops, bandwidth = peaks()
    print(f"Peak: {flops / 1e9:.0f} GFlop/s, {bandwidth / 1e9:.0f} GB/s from memory\n")
    print("| Element | ns a DoF | GFlop/s | Share of peak |\n|---|---|---|---|")
    seconds = {}
    for element in CELLS:
        kernel, seconds[element] = force_seconds(element)
        cell, tiles = kernel.cell, kernel.layout.tiles
        rate = (
            operation_count(kernel.kinds[0][0].law, cell)
            * len(cell.region)
            * tiles
            / seconds[element]
        )
        each = 1e9 * seconds[element] / (tiles * cell.nodes * cell.dim)
        print(f"| {element} | {each:.2f} | {rate / 1e9:.0f} | {rate / flops:.0%} |", flush=True)

    print(f"\n| Material | {' | '.join(CELLS)} |\n|---|{'---|' * len(CELLS)}")
    for model, constants in OTHERS.items():
        tables = {"materials": dict.fromkeys(MATERIALS, {"model": model, "density": 1} | constants)}
        ratios = (f"{force_seconds(e, tables)[1] / seconds[e]:.2f}" for e in CELLS)
        print(f"| {model} | {' | '.join(ratios)} |", flush=True)


if __name__ == "__main__":
    main()
