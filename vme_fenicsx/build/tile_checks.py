"""Whether the tiles of a structure fit together and make one body."""

import numpy as np

from vme_fenicsx.arrays import AXES, Ints
from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.checks import check_tiling
from vme_fenicsx.geometry.elements import components
from vme_fenicsx.model.cell import UnitCell
from vme_fenicsx.model.tile_map import NO_CELL, TileMap

# Of the material on the face that has less: with less than the first share in touch two cells are
# refused, and with less than the second there is a warning.
_REFUSED, _DOUBTFUL = 0.5, 0.9


def check_structure(tiles: TileMap, pieces: bool) -> list[str]:
    """Refuse cells that do not fit and pieces that are loose, and return warnings. Serial.

    Args:
        pieces: Whether several bodies are meant, which meet by contact.
    """
    pairs, warnings = list(tiles.neighbours()), []
    for number, member in enumerate(tiles.members):
        repeats = {axis for a, b, axis, _ in pairs if a == b == number}
        counts = [1 + (axis in repeats) for axis in range(member.cell.dim)]
        try:
            found = check_tiling(member.cell, counts, [False] * len(counts), pieces=True)
        except InputError as error:
            raise InputError(f"{member.name}: {error}") from None
        warnings += [f"{member.name}: {warning}" for warning in found]
    doubts = [_fit(tiles, *pair) for pair in pairs if pair[0] != pair[1]]
    warnings += [doubt for doubt in doubts if doubt][:1]
    return warnings + ([] if pieces else _loose(tiles, pairs))


def _fit(tiles: TileMap, lower: int, upper: int, axis: int, index: Ints) -> str | None:
    joint = tiles.joint(lower, upper, axis)
    least = min(face.area for face in joint.faces)
    if joint.overlap >= _DOUBTFUL * least:
        return None
    first, second = (
        tiles.describe(index[0] + k * np.eye(index.shape[1], dtype=int)[axis]) for k in (0, 1)
    )
    text = (
        f"Across {AXES[axis]}, {first} and {second} have material in different places: it covers "
        f"{100 * joint.faces[0].area:.3g} % and {100 * joint.faces[1].area:.3g} % of their common "
        f"face, but only {100 * joint.overlap:.3g} % is in touch."
    )
    if joint.overlap < _REFUSED * least:
        raise InputError(f"{text} Put a solid cell between them, or cut them so that they meet.")
    return f"{text} The rest is left free."


def _pieces(cell: UnitCell) -> Ints:
    """The connected piece of each element."""
    nodes = cell.connectivity
    return components(cell.nodes, np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel())[
        nodes[:, 0]
    ]


def _loose(tiles: TileMap, pairs: list[tuple[int, int, int, Ints]]) -> list[str]:
    """Small fragments that the ends of the lattice cut off get a warning, and others an error."""
    pieces = [_pieces(cell) for cell in tiles.cells]
    volumes = [
        np.bincount(own, cell.quadrature_weights.sum(axis=1))
        for own, cell in zip(pieces, tiles.cells, strict=True)
    ]
    numbers = tiles.numbers.ravel()
    counts = np.where(numbers == NO_CELL, 0, np.array([len(v) for v in volumes])[numbers])
    starts = np.cumsum(counts) - counts
    links = [np.zeros((0, 2), dtype=int)]
    for lower, upper, axis, index in pairs:
        below, above = tiles.joint(lower, upper, axis).elements.T
        joined = np.unique(np.column_stack([pieces[lower][below], pieces[upper][above]]), axis=0)
        ends = (index, index + np.eye(index.shape[1], dtype=int)[axis])
        both = [starts[np.ravel_multi_index(tuple(i.T), tiles.numbers.shape, "wrap")] for i in ends]
        links.append((np.column_stack(both)[:, None] + joined).reshape(-1, 2))
    body = components(int(counts.sum()), *np.vstack(links).T)
    if not body.any():
        return []
    tile = np.repeat(np.arange(len(numbers)), counts)
    piece = np.arange(len(tile)) - starts[tile]
    row = np.cumsum([0, *map(len, volumes)])[numbers[tile]] + piece
    sizes = np.bincount(body, np.concatenate(volumes)[row])
    solid = np.array([v.sum() for v in volumes])[numbers[tile]]
    cut = [
        np.bincount(own, (cell.connectivity < cell.interface_nodes).any(axis=1)) > 0
        for own, cell in zip(pieces, tiles.cells, strict=True)
    ]
    loose = np.flatnonzero(body != sizes.argmax())
    apart = (sizes[body] >= 0.5 * solid)[loose] | ~np.concatenate(cut)[row[loose]]
    example = loose[apart.argmax()]
    number, at = numbers[tile[example]], np.unravel_index(tile[example], tiles.numbers.shape)
    element = tiles.cells[number].describe(int(np.argmax(pieces[number] == piece[example])))
    where = f"{element} of {tiles.describe(np.array(at))}"
    if apart.any():
        raise InputError(
            f"The structure has a loose piece: the one with {where} is not joined to the rest. "
            "Tiles are joined only through their faces, so change [[tile_cells]]. If separate "
            "bodies are to collide, set contact.self = true."
        )
    return [
        f"The ends of the lattice cut off small disconnected fragments, such as the piece with "
        f"{where}. They move freely, so a load on them does not reach the rest."
    ]
