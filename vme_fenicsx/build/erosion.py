"""What changes in the equations when elements are eroded: the contact surface, and the loads."""

from dataclasses import replace

from vme_fenicsx.build.contact import Contact
from vme_fenicsx.engine.equations.forces import Forces
from vme_fenicsx.engine.tiles.erosion import Neighbours, removed
from vme_fenicsx.engine.tiles.facets import Facets
from vme_fenicsx.engine.tiles.state import State


class Resurfacing:
    """Gives some forces the surface that is left in a state. Steps must then be captured anew."""

    def __init__(self, forces: Forces, contact: Contact) -> None:
        self._forces, self._contact, self._body = forces, contact, forces.space.body
        self._neighbours, self._lost = Neighbours(self._body), 0

    def __call__(self, state: State) -> None:
        """Take away the facets of the removed elements, and add those of the cracks. Collective."""
        masks = [removed(part, state) for part in self._body.parts]
        if self._contact.surface:
            self._contact.surface.erode(self._neighbours.gaps(masks))
            self._forces.lasting = self._contact.renew()

        def left(facets: Facets) -> Facets:
            elements = facets.surface.element[facets.facets]
            kept = ~masks[self._body.parts.index(facets.body)][facets.tiles, elements]
            arrays = {name: getattr(facets, name)[kept] for name in ("tiles", "facets", "nodes")}
            return replace(facets, **arrays)

        conditions = [balance.conditions for balance in self._forces.balances]
        lost = sum(len(f.tiles) - len(left(f).tiles) for own in conditions for _, f in own.loaded)
        if any(self._body.comm.allgather(lost != self._lost)):
            for own in conditions:
                own.load(left)
        self._lost = lost
