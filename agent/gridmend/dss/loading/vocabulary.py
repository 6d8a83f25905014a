"""The commands, options and properties of OpenDSS, and which of them a model may use.

Only what is listed as running reaches the engine, and under its full name. A list of forbidden words would not do,
since the engine accepts any abbreviation.
"""

import json
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import opendssdirect
from dss_python_backend import ffi, lib

from gridmend.dss.loading.syntax import LineError, Word
from gridmend.files.errors import suggestion


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that build or solve the circuit and need no care. Those that do are in `Interpreter`.
PLAIN_COMMANDS = _words("""
    calcvoltagebases setkvbase buildy init reset allocateloads makebuslist reprocessbuses reduce reconductor remove
    setloadandgenkv _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
""")
MAP_COMMANDS = _words("interpolate rotate setbusxy")  # a model is of use even if they fail

# Commands whose effect on the circuit can be neither had nor ignored. Every other command only reports, and is skipped.
REFUSED_COMMANDS = {
    "doscmd": "DOScmd runs a program, which a model may not do.",
    "makeposseq": "MakePosSeq throws the phases away, and gridmend plans phase by phase.",
    "rephase": "Rephase writes a script file.",
    "estimate": "Estimate changes the loads and writes a report.",
    "obfuscate": "Obfuscate renames the devices.",
    "newactor": "NewActor starts a second circuit.",
    "clone": "Clone starts further circuits.",
}

# Options that bear on a snapshot's power flow. The others steer time series, plots, logs and the editor.
CIRCUIT_OPTIONS = _words("""
    year frequency basefrequency defaultbasefrequency tolerance maxiterations miniterations maxcontroliter algorithm
    loadmodel loadmult genmult %growth %normal normvminpu normvmaxpu emergvminpu emergvmaxpu voltagebases controlmode
    allocationfactors cfactors numallociterations earthmodel longlinecorrection neglectloady zonelock keeplist
    reduceoption keepload zmag terminal bus
""")

LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")  # each loads native code
DATA_FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
WRITING_PROPERTIES = _words("debugtrace memorymapping")
CLASSES_WITH_BUILT_IN_OBJECTS = _words("loadshape growthshape spectrum tcc_curve")
CLASSES_WHOSE_ACTION_WRITES = _words("loadshape tshape priceshape monitor energymeter")


class Names:
    """Names in the engine's order, in which the first that fits an abbreviation wins."""

    def __init__(self, what: str, names: Iterable[str]) -> None:
        self._what = what
        self._names = [name.lower() for name in names]
        self._index: dict[str, int] = {}
        for index, name in enumerate(self._names):
            for length in range(1, len(name)):
                self._index.setdefault(name[:length], index)
        self._index.update({name: index for index, name in reversed(list(enumerate(self._names)))})

    def _find(self, typed: str) -> int:
        if typed not in self._index:
            raise LineError(f"OpenDSS has no {self._what} {typed!r}.", suggestion(typed, self._names).strip())
        return self._index[typed]

    def full(self, typed: str) -> str:
        return self._names[self._find(typed.lower())]

    def label(self, words: Iterable[Word]) -> list[Word]:
        """The words under their full names. One without a name takes the name after that of the word before."""
        labelled, index = [], -1
        for word in words:
            index = self._find(word.name) if word.name else index + 1
            if index >= len(self._names):
                raise LineError(f"{word.value!r} belongs to no {self._what}.", "Write it as name=value, or remove it.")
            name = self._names[index]
            labelled.append(word if word.name == name else word._replace(name=name))
        return labelled


class Kind(NamedTuple):
    """A class of OpenDSS objects."""

    name: str
    properties: Names
    types: dict[str, str]  # each property's type, in the words of the engine's schema


@cache
def commands() -> Names:
    executive = opendssdirect.Executive
    return Names("command", (executive.Command(number + 1) for number in range(executive.NumCommands())))


@cache
def options() -> Names:
    executive = opendssdirect.Executive
    return Names("option", (executive.Option(number + 1) for number in range(executive.NumOptions())))


@cache
def _kinds() -> dict[str, Kind]:
    schema = json.loads(ffi.string(lib.DSS_ExtractSchema(ffi.NULL, False)))
    kinds = {}
    for described in schema["classes"]:
        name = described["name"].lower()
        types = {entry["name"].lower(): entry["type"] for entry in described["properties"]}
        kinds[name] = Kind(name, Names(f"{name} property", types), types)
    return kinds


def kind_named(name: str) -> Kind:
    if name not in _kinds():
        raise LineError(f"OpenDSS has no class {name!r}.", suggestion(name, _kinds()).strip())
    return _kinds()[name]
