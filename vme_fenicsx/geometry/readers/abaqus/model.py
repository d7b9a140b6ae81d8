"""The parts, instances and element sets of an Abaqus file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from vme_fenicsx.errors import InputError, suggestion
from vme_fenicsx.geometry.readers.abaqus.elements import Element, read_elements
from vme_fenicsx.geometry.readers.abaqus.syntax import (
    GENERATORS,
    LOAD_BEARING,
    SECTIONS,
    Card,
    label_key,
    numbers,
    squeezed,
)

Member = tuple[str, int]  # An element's instance, and its number there.
_SET_OPTIONS = ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")


@dataclass
class Scope:
    """An instance of a part, or all that lies outside the instances.

    Attributes:
        sets: The element sets, by `label_key`.
        listed: The names given on `*Elset` cards, but for internal sets.
        blocks: The names of the sets given on `*Element` cards.
        node_sets: The cards that define each node set, by its `squeezed` name.
    """

    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: dict[int, Element] = field(default_factory=dict)
    sets: dict[str, list[Member]] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)
    blocks: list[str] = field(default_factory=list)
    sections: list[Card] = field(default_factory=list)
    surfaces: list[Card] = field(default_factory=list)
    node_sets: dict[str, list[Card]] = field(default_factory=dict)
    constraints: list[Card] = field(default_factory=list)


def find(label: str, table: Mapping[str, object]) -> str | None:
    """The key of a name in a table: the exact one, or else one that differs in case or blanks."""
    if label_key(label) in table:
        return label_key(label)
    return next((key for key in table if squeezed(key) == squeezed(label)), None)


class Model:
    """A file's assembly.

    Attributes:
        scopes: The instances by name. The name "" stands for all that lies outside them.
    """

    def __init__(self, cards: list[Card]) -> None:
        self.scopes = {"": Scope()}
        parts: dict[str, list[Card]] = {}
        name, part, instance = "", None, None
        for card in cards:
            if card.keyword == "PART":
                part = parts.setdefault(label_key(card.options.get("NAME", "")), [])
            elif card.keyword in ("END PART", "END") and not instance:
                part = None
            elif part is not None:
                part.append(card)
            elif card.keyword == "INSTANCE":
                name, instance = label_key(card.required("NAME")), card
                if (key := find(card.required("PART"), parts)) is None:
                    raise InputError(f"it has no part '{card.options['PART']}' to instance")
                self._instance(name, parts[key])
            elif card.keyword in ("END INSTANCE", "END") and instance:
                _place(self.scopes[name], instance)
                name, instance = "", None
            else:
                self._read(name, card)
        if part is not None or name:
            raise InputError("it ends within a part or an instance, so it is truncated")
        if len(self.scopes) == 1:
            for name, part in parts.items():
                self._instance(name or "PART", part)

    def _instance(self, name: str, cards: list[Card]) -> None:
        self.scopes[name] = Scope()
        for card in cards:
            self._read(name, card)

    def _read(self, name: str, card: Card) -> None:
        scope = self.scopes[name]
        if (
            card.keyword in GENERATORS
            or (card.keyword == "SYSTEM" and card.data)
            or (card.keyword == "NODE" and card.choice("SYSTEM", "RECTANGULAR") != "RECTANGULAR")
        ):
            raise InputError(
                f"this *{card.keyword} is not supported. List plain nodes and elements"
            )
        if card.keyword in ("NODE", "NSET") and "NSET" in card.options:
            scope.node_sets.setdefault(squeezed(card.options["NSET"]), []).append(card)
        if card.keyword == "NODE":
            for line in card.data:
                x = numbers(line, 3, skip=1)
                if not line.fields[0].isdecimal():
                    raise line.fault("does not begin with a node's number")
                scope.nodes[int(line.fields[0])] = x
        elif card.keyword == "ELEMENT":
            elements = read_elements(card)
            if repeated := [n for n, e in elements.items() if scope.elements.get(n, e) != e]:
                raise card.line.fault(f"defines element {repeated[0]} a second time")
            scope.elements |= elements
            if label := card.options.get("ELSET"):
                scope.sets.setdefault(label_key(label), []).extend((name, n) for n in elements)
                scope.blocks.append(label)
        elif card.keyword == "ELSET":
            label, members = card.required("ELSET"), self._set_members(name, card)
            scope.sets.setdefault(label_key(label), []).extend(members)
            scope.listed += [label] * ("INTERNAL" not in card.options)
        elif card.keyword in SECTIONS and "ELSET" in card.options:
            scope.sections.append(card)
        elif card.keyword == "SURFACE":
            scope.surfaces.append(card)
        elif card.keyword in LOAD_BEARING:
            scope.constraints.append(card)

    def _set_members(self, name: str, card: Card) -> list[Member]:
        for option in card.options.keys() - _SET_OPTIONS:
            hint = suggestion(option, _SET_OPTIONS)
            raise card.line.fault(f"has the unknown parameter {option}. {hint}")
        owner = find(card.options.get("INSTANCE", f'"{name}"'), self.scopes)
        if owner is None:
            raise card.line.fault("names an instance that is not defined")
        if "GENERATE" not in card.options:
            return [member for word in card.words for member in self.members(owner, word)]
        members = []
        for line in card.data:
            first, last, step = map(int, numbers(line, 3))
            span = range(first, (last or first) + 1, step or 1)
            members += [(owner, n) for n in self.scopes[owner].elements if n in span]
        return members

    def qualified(self, word: str) -> tuple[str, str] | None:
        """The instance and the rest of a name of the form `instance.rest`, if it has that form."""
        for dot in re.finditer(r"\.", word):
            head, rest = word[: dot.start()], word[dot.end() :]
            if owner := find(head, self.scopes):
                return owner, rest
        return None

    def members(self, name: str, word: str) -> list[Member]:
        """The elements that a number or a set's name stands for, in the instance `name`."""
        sets = self.scopes[name].sets
        if word.isdecimal():
            return [(name, int(word))]
        if (key := find(word, sets)) is not None:
            return sets[key]
        if inner := self.qualified(word):
            return self.members(*inner)
        if word.strip('"').isdecimal():
            return [(name, int(word.strip('"')))]
        raise InputError(f"it uses the element set {word}, which it does not define")


def _place(scope: Scope, instance: Card) -> None:
    """Translate an instance by its first data line, then rotate it by its second."""
    x = np.array(list(scope.nodes.values())).reshape(-1, 3)
    if instance.data:
        x = x + numbers(instance.data[0], 3)
    if len(instance.data) > 1:
        start, end, angle = np.split(np.array(numbers(instance.data[1], 7)), [3, 6])
        if angle.any():
            vector = (end - start) / np.linalg.norm(end - start) * angle
            x = start + Rotation.from_rotvec(vector, degrees=True).apply(x - start)
    scope.nodes = dict(zip(scope.nodes, x.tolist(), strict=True))
