"""Closed surfaces for the tests, and their files."""

import manifold3d
import numpy as np

from vme_fenicsx.geometry.closed_surfaces import from_manifold


def box(low, high):
    solid = manifold3d.Manifold.cube(tuple(np.subtract(high, low, dtype=float)))
    return from_manifold(solid.translate(tuple(map(float, low))))


def write_stl(path, surface, text=False):
    """A surface, or the corners of any triangles."""
    corners = getattr(surface, "corners", surface)
    if text:
        vertices = ("".join(f"vertex {x:.6e} {y:.6e} {z:.6e}\n" for x, y, z in t) for t in corners)
        facets = (f"facet normal 0 0 0\nouter loop\n{v}endloop\nendfacet\n" for v in vertices)
        path.write_text(f"solid part\n{''.join(facets)}endsolid part\n")
        return path
    rows = np.zeros(len(corners), [("normal", "<f4", 3), ("x", "<f4", (3, 3)), ("more", "<u2")])
    rows["x"] = corners
    path.write_bytes(b"solid".ljust(80) + len(rows).to_bytes(4, "little") + rows.tobytes())
    return path
