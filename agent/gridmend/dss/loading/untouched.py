"""The normal state according to the taster, whose engine has run the model and has been used for nothing else."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Untouched:
    open_conductors: Mapping[str, Sequence[int]]  # from 0, of each element that has any; all, if it is out of service
    taps: Mapping[str, Sequence[float]]  # of each transformer, by winding
    volts: Mapping[str, complex]  # by node; empty if there is no solution

    @classmethod
    def parse(cls, line: bytes) -> Self:
        found = json.loads(line)
        phasors = map(complex, found["volts"][::2], found["volts"][1::2])
        return cls(found["open"], found["taps"], dict(zip(found["nodes"], phasors, strict=False)))
