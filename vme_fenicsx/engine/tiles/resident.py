"""States that a GPU keeps. An array comes to the host only when Python reads it."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from vme_fenicsx.arrays import Floats
from vme_fenicsx.engine.gpu.device import Device
from vme_fenicsx.engine.kernels.capture import Program
from vme_fenicsx.engine.tiles.state import State

Result = TypeVar("Result", bound=Floats | None)
_ARRAYS = frozenset(("u", "v", "a", "power", "work", "reactions"))


class _History(Mapping[str, Floats]):
    def __init__(self, arrays: Mapping[str, Floats], device: Device) -> None:
        self._arrays, self._device = arrays, device

    def __getitem__(self, name: str) -> Floats:
        return self._device.fetch(self._arrays[name])

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __or__(self, other: dict[str, Floats]) -> dict[str, Floats]:
        return dict(self) | other


class ResidentState(State):
    """Whatever Python reads, it may also change: the GPU gets that array back before it goes on.

    Attributes:
        device: None in a copy, which is a plain state on the host.
        programs: Those of `computed`, each with its result.
    """

    device: Device | None = None
    programs: dict[Hashable, tuple[Callable[[], None], Any]]

    @staticmethod
    def of(state: State, device: Device) -> "ResidentState":
        """The state with the same arrays."""
        values = {field.name: getattr(state, field.name) for field in fields(state)}
        values["history"] = _History(state.history, device)
        resident = ResidentState(**values)
        resident.device, resident.programs = device, {}
        return resident

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return self.device.fetch(value) if name in _ARRAYS and self.device else value


def computed(function: Callable[..., Result], state: State, *arguments: Hashable) -> Result:
    """Call a function of a state where its arrays are. It must be one that can be captured.

    On a GPU it is captured once for the same arguments, and the next call uses its result again.
    """
    if not isinstance(state, ResidentState) or not state.device:
        return function(state, *arguments)
    if (key := (function, *arguments)) not in state.programs:
        results: list[Result] = []
        program = Program(lambda: results.append(function(state, *arguments)))
        state.programs[key] = state.device.load(program), results[0]
    run, result = state.programs[key]
    run()
    return result if result is None else state.device.fetch(result)  # type: ignore[return-value]


def forget_programs(state: State) -> None:
    """Have `computed` capture its functions again, since the equations have changed."""
    if isinstance(state, ResidentState) and state.device:
        state.programs.clear()
