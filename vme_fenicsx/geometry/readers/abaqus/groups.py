"""The regions and facet groups of an Abaqus model."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property

from vme_fenicsx.geometry.readers.abaqus.elements import Element
from vme_fenicsx.geometry.readers.abaqus.model import Member, Model, find
from vme_fenicsx.geometry.readers.abaqus.syntax import Card, label_key, squeezed

Groups = dict[str, set[Member]]
Facet = tuple[int, ...]  # Its vertices, in order round it.
_Named = tuple[str, str, str]  # A group's name, an instance, and an element set of that instance.

# Cubit gives this material to every block for which the user chose none.
_CUBIT_DEFAULT = "DEFAULT-STEEL"


def regions(model: Model, solids: set[Member], materials: Collection[str] = ()) -> Groups:
    """The regions: by the materials of sections, or by element sets if there are no sections.

    Blocks of Cubit's default material are a region each, unless the names in the case's
    `materials` stand for the file's materials, one by one.
    """
    sections = [
        (card.options["MATERIAL"], name, card.options["ELSET"])
        for name, scope in model.scopes.items()
        for card in scope.sections
        if "MATERIAL" in card.options
        and solids.intersection(model.members(name, card.options["ELSET"]))
    ]
    by_material = _groups(model, sections, solids)
    if (
        sections
        and all(
            label in materials or str(number) in materials
            for number, label in enumerate(by_material, 1)
        )
        and len(materials) == len(by_material)
    ):
        return by_material
    if sum(squeezed(material) == _CUBIT_DEFAULT for material, _, _ in sections) > 1:
        sections = [
            (block if squeezed(material) == _CUBIT_DEFAULT else material, name, block)
            for material, name, block in sections
        ]
    if sections:
        return _groups(model, sections, solids)
    groups = named_sets(model, solids, _side_sets(model))
    # A set of all elements is a region only if there is no smaller set.
    proper = {label: members for label, members in groups.items() if members != solids}
    return proper or dict(list(groups.items())[:1])


def _side_sets(model: Model) -> set[str]:
    """The element sets that serve to define surfaces by their faces."""
    return {
        squeezed(line.fields[0].rpartition(".")[2])
        for scope in model.scopes.values()
        for card in scope.surfaces
        for line in card.data
        if re.fullmatch(r"[SE]\d", squeezed("".join(line.fields[1:])))
    }


def named_sets(model: Model, among: set[Member], side_sets: Collection[str] = ()) -> Groups:
    """The sets on `*Elset` cards, or else those on `*Element` cards, among some elements.

    Side sets are passed over, unless they are needed to put every element in exactly one group.
    """
    scopes = model.scopes.items()
    blocks = _groups(model, [(s, name, s) for name, scope in scopes for s in scope.blocks], among)
    sets = [(s, name, s) for name, scope in scopes for s in scope.listed]
    listed = _groups(model, sets, among)
    # Cubit names the set of one face of a side set as SS1_S3.
    sides = [label for label in listed if squeezed(label) in side_sets]
    listed = {k: v for k, v in listed.items() if k not in sides or not re.search(r"_[SE]\d$", k)}
    proper = {label: members for label, members in listed.items() if members != among}
    if not sum(map(len, proper.values())) == len(set().union(*proper.values())) == len(among):
        others = [members for label, members in proper.items() if label not in sides]
        rest = among.difference(*others)
        listed = {k: v for k, v in listed.items() if k not in sides or v == rest}
    return blocks if all(label.upper() == "EALL" for label in listed) and blocks else listed


def _groups(model: Model, sets: list[_Named], among: set[Member]) -> Groups:
    groups: Groups = {}
    spellings: dict[str, str] = {}
    for label, name, word in sets:
        if members := among.intersection(model.members(name, word)):
            label = spellings.setdefault(label_key(label), label.replace('"', ""))
            groups.setdefault(label, set()).update(members)
    return groups


class Surfaces:
    """The facets of the solid that each `*Surface` stands for.

    Attributes:
        found: The name and the facets of each surface. Those of nodes or curves are left out.
    """

    def __init__(self, model: Model, elements: Mapping[Member, Element], dim: int) -> None:
        self._model, self._elements, self._dim = model, elements, dim
        self._defined: dict[str, dict[str, list[Facet]]] = {name: {} for name in model.scopes}
        self.found: list[tuple[str, list[Facet]]] = []
        cards = [(name, card) for name, scope in model.scopes.items() for card in scope.surfaces]
        # The assembly's surfaces may combine those of instances, so combinations come last.
        for name, card in sorted(cards, key=lambda c: ("COMBINE" in c[1].options, not c[0])):
            facets = self._defined[name].setdefault(label_key(card.required("NAME")), [])
            if "COMBINE" in card.options:
                facets += self._combined(name, card)
            elif card.choice("TYPE", "ELEMENT") == "ELEMENT" and "CROP" not in card.options:
                facets += self._listed(name, card)
        unlisted = {name: dict(defined) for name, defined in self._defined.items()}
        for name, card in cards:
            label = card.options["NAME"]
            self.found.append((label.replace('"', ""), unlisted[name].pop(label_key(label), [])))

    @cached_property
    def _uses(self) -> Counter[frozenset[int]]:
        """How many elements of the solid have each facet."""
        solids = (element for element in self._elements.values() if element.dim == self._dim)
        return Counter(frozenset(face) for element in solids for face in element.faces)

    def _listed(self, name: str, card: Card) -> list[Facet]:
        facets = []
        for line in card.data:
            word, label, *_ = *line.fields, ""
            members = self._model.members(name, word) if word else list(self._elements)
            for element in filter(None, map(self._elements.get, members)):
                if element.dim == self._dim:
                    facets += self._faces(element, squeezed(label))
                elif element.dim == self._dim - 1 and element.kind and not element.rigid:
                    facets.append(tuple(element.nodes[: len(element.faces)]))
        return facets

    def _faces(self, element: Element, label: str) -> list[Facet]:
        """The face with a label such as S2. With no label, the element's exterior faces."""
        if label in ("", "EDGE"):
            return [face for face in element.faces if self._uses[frozenset(face)] == 1]
        return [f for i, f in enumerate(element.faces, 1) if label in (f"S{i}", f"E{i}")]

    def _combined(self, name: str, card: Card) -> list[Facet]:
        parts = [{frozenset(f): f for f in self.named(name, word, card)} for word in card.words]
        how = card.choice("COMBINE", "UNION", "INTERSECTION", "DIFFERENCE")
        if how == "UNION":
            return list({key: f for part in parts for key, f in part.items()}.values())
        if how not in ("INTERSECTION", "DIFFERENCE") or len(parts) != 2:
            raise card.line.fault("should be a union, or an intersection or difference of two")
        return [f for key, f in parts[0].items() if (key in parts[1]) == (how == "INTERSECTION")]

    def named(self, name: str, word: str, card: Card) -> list[Facet]:
        """The facets of the surface that a card names, in the instance `name`."""
        if (key := find(word, self._defined[name])) is not None:
            return self._defined[name][key]
        if inner := self._model.qualified(word):
            return self.named(*inner, card)
        raise card.line.fault(f"combines the surface {word}, which is not defined before it")
