from dataclasses import asdict, dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from burla_node import remote_parallel_map


class Phase(Enum):
    SOLID = 1
    LIQUID = 2


class Point(NamedTuple):
    kelvin: float
    bar: float


@dataclass(frozen=True)
class State:
    at: Point
    phase: Phase = Phase.SOLID
    notes: list = field(default_factory=list)


def settle(state):
    return replace(state, phase=Phase.LIQUID) if state.at.kelvin > 273 else state


for state in remote_parallel_map(settle, [State(Point(250, 1)), State(Point(300, 1))]):
    print(asdict(state), state.phase is Phase.LIQUID, isinstance(state.at, Point))
print(remote_parallel_map(lambda kelvin, bar: kelvin / bar, [Point(300, 2)]))
