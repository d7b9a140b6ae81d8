"""Closed surfaces for the tests, and their files."""

import zipfile

import numpy as np
from manifold3d import Manifold

from vme_fenicsx.geometry.closed_surfaces import from_manifold


def box(low, high):
    solid = Manifold.cube(tuple(np.subtract(high, low, dtype=float)))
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


def solid_object(surface):
    """The content of a 3MF object."""
    triangles = "".join(f'<triangle v1="{a}" v2="{b}" v3="{c}"/>' for a, b, c in surface.triangles)
    return f"<mesh>{_vertices(surface.points)}<triangles>{triangles}</triangles></mesh>"


def beam_object(nodes, pairs, radius, options=""):
    beams = "".join(f'<b:beam v1="{a}" v2="{b}"/>' for a, b in pairs)
    head = f'<b:beamlattice radius="{radius}" minlength="1e-6" {options}>'
    return f"<mesh>{_vertices(nodes)}{head}<b:beams>{beams}</b:beams></b:beamlattice></mesh>"


def _vertices(points):
    rows = "".join(f'<vertex x="{x:.7f}" y="{y:.7f}" z="{z:.7f}"/>' for x, y, z in points)
    return f"<vertices>{rows}</vertices>"


def write_3mf(path, objects, items=None, unit="millimeter"):
    """Objects are numbered from 1. By default the build has each once."""
    space = "http://schemas.microsoft.com/3dmanufacturing"
    package = "http://schemas.openxmlformats.org/package/2006"
    numbered = list(enumerate(objects, 1))
    resources = "".join(f'<object id="{n}" type="model">{o}</object>' for n, o in numbered)
    items = items or "".join(f'<item objectid="{n}"/>' for n, _ in numbered)
    kinds = {
        "rels": "openxmlformats-package.relationships",
        "model": "ms-package.3dmanufacturing-3dmodel",
    }
    types = (
        f'<Default Extension="{e}" ContentType="application/vnd.{k}+xml"/>'
        for e, k in kinds.items()
    )
    parts = {
        "[Content_Types].xml": f'<Types xmlns="{package}/content-types">{"".join(types)}</Types>',
        "_rels/.rels": f'<Relationships xmlns="{package}/relationships"><Relationship Id="r" '
        f'Target="/3D/cell.model" Type="{space}/2013/01/3dmodel"/></Relationships>',
        "3D/cell.model": f'<model unit="{unit}" xmlns="{space}/core/2015/02" '
        f'xmlns:b="{space}/beamlattice/2017/02"><resources>{resources}</resources>'
        f"<build>{items}</build></model>",
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}')
    return path
