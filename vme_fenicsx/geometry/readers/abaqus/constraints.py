"""The nodes that an Abaqus file's ties, equations and other constraints act on."""

from collections.abc import Iterator, Mapping

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.abaqus.elements import Element
from vme_fenicsx.geometry.readers.abaqus.groups import Surfaces
from vme_fenicsx.geometry.readers.abaqus.model import Member, Model, find
from vme_fenicsx.geometry.readers.abaqus.syntax import Card, numbers, squeezed
from vme_fenicsx.geometry.readers.raw import Attachment

_Groups = list[list[int]]


class Constraints:
    """The constraints of a model.

    Args:
        row: The row of each node in the mesh's points.
        elements: Their nodes are such rows.
    """

    def __init__(
        self,
        model: Model,
        row: Mapping[Member, int],
        elements: Mapping[Member, Element],
        surfaces: Surfaces,
    ) -> None:
        self._model, self._row, self._elements, self._surfaces = model, row, elements, surfaces

    def __iter__(self) -> Iterator[Attachment]:
        for name, scope in self._model.scopes.items():
            for card in scope.constraints:
                title = f"*{card.keyword.title()}"
                try:
                    found = list(self._groups(name, card))
                except (InputError, LookupError, RecursionError):
                    found = []
                equates = card.keyword != "RIGID BODY"
                yield from (Attachment(title, groups, equates) for groups in found)
                if not found:
                    yield Attachment(title, None)

    def _groups(self, name: str, card: Card) -> Iterator[_Groups]:
        """For each constraint of a card, the nodes of each of its terms, if they can be told."""
        if card.keyword == "EQUATION":
            terms: _Groups = []
            for line in card.data:
                if any(line.fields[1:]):
                    terms += [self._nodes(name, word) for word in line.fields[::3] if word]
                elif terms:  # The number of terms begins the next equation.
                    yield terms
                    terms = []
            if terms:
                yield terms
        elif card.keyword == "MPC":
            for line in card.data:
                if squeezed(line.fields[0]) not in ("TIE", "PIN"):
                    raise LookupError(line.fields[0])
                yield [self._nodes(name, word) for word in line.fields[1:] if word]
        elif card.keyword == "TIE" or "TIED" in card.options:
            for line in card.data:
                yield [self._surface(name, word, card) for word in line.fields[:2]]
        elif card.keyword in ("CONTACT", "CONTACT PAIR"):  # It joins nothing.
            yield []
        elif card.keyword == "RIGID BODY":
            words = [word for key, word in card.options.items() if key.endswith("NSET")]
            sets = [word for key, word in card.options.items() if key.startswith("EL")]
            members = [member for word in sets for member in self._model.members(name, word)]
            yield [self._nodes(name, w) for w in words] + [self._elements[m].nodes for m in members]

    def _surface(self, name: str, word: str, card: Card) -> list[int]:
        if facets := self._surfaces.named(name, word, card):
            return [node for facet in facets for node in facet]
        raise LookupError(word)

    def _nodes(self, name: str, word: str) -> list[int]:
        """The nodes that a number or a set's name stands for, in the instance `name`."""
        if word.isdecimal():
            return [self._row[name, int(word)]]
        if cards := self._model.scopes[name].node_sets.get(squeezed(word)):
            return [node for card in cards for node in self._set(name, card)]
        if inner := self._model.qualified(word):
            return self._nodes(*inner)
        raise LookupError(word)

    def _set(self, name: str, card: Card) -> list[int]:
        owner = find(card.options.get("INSTANCE", f'"{name}"'), self._model.scopes)
        if owner is None or "ELSET" in card.options:
            raise LookupError(card.line.text)
        if card.keyword == "NODE":
            return [self._row[name, int(line.fields[0])] for line in card.data]
        if not any(option.startswith("GEN") for option in card.options):
            return [node for word in card.words for node in self._nodes(owner, word)]
        ends = [list(map(int, numbers(line, 3))) for line in card.data]
        spans = [range(first, (last or first) + 1, step or 1) for first, last, step in ends]
        listed = self._model.scopes[owner].nodes
        return [self._row[owner, n] for span in spans for n in listed if n in span]
