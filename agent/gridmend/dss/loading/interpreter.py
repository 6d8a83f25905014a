"""Reads a model's scripts into one flat list of statements that are safe to give to the engine."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gridmend.dss.loading import values, vocabulary
from gridmend.dss.loading.coordinates import read_coordinates
from gridmend.dss.loading.sources import Place, Sources, names_a_file
from gridmend.dss.loading.syntax import LineError, Word, bare, join, split
from gridmend.files.errors import InputError, suggestion
from gridmend.files.problems import Problem, Refusal, Severity
from gridmend.files.text import find_file

MAX_NESTING = 40
MAX_LINES = 5_000_000
MAX_ERRORS = 100
SOURCE = "vsource.source"


class Statement(NamedTuple):
    place: Place
    text: str
    needed: bool = True  # if not, its failure is only a warning


@dataclass(frozen=True)
class Script:
    """A whole model, which no longer depends on its folder."""

    master: Path
    statements: tuple[Statement, ...]
    data: Mapping[str, bytes]  # the files that the statements name
    origins: Mapping[str, Place]  # where each object is defined
    problems: tuple[Problem, ...]

    @property
    def version(self) -> str:
        """It changes with what the model says, and not with its comments, its encoding or its folder."""
        digest = hashlib.sha256("\n".join(statement.text for statement in self.statements).encode())
        for content in self.data.values():
            digest.update(content)
        return digest.hexdigest()[:8]

    def write(self, folder: Path) -> Path:
        """Saves the model in a folder, one statement a line, and gives its master file."""
        for name, content in self.data.items():
            (folder / name).write_bytes(content)
        master = folder / "model.dss"
        master.write_bytes("".join(f"{statement.text}\n" for statement in self.statements).encode())
        return master


def read_script(master: Path) -> Script:
    """Raises `Refusal` with every line that cannot be used."""
    return Interpreter(master).read()


class Interpreter:
    def __init__(self, master: Path) -> None:
        self._place = Place(master, 0)
        self._problems: list[Problem] = []
        self._sources = Sources(master.parent, self._problems)
        self._statements: list[Statement] = []
        self._origins: dict[str, Place] = {}
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._skipped: Counter[str] = Counter()
        self._active = ""  # the object that `~` continues
        self._lines_read = self._errors = 0
        self._is_whole = True  # false once a file is missing, after which unknown objects are no news
        self._handlers: dict[str, Callable[[list[Word]], None]] = {
            "new": self._new,
            "edit": self._edit,
            "batchedit": self._batch_edit,
            "set": self._set,
            "var": self._define,
            "cd": lambda words: self._change_folder(join(word.value for word in words)),
            "redirect": partial(self._redirect, stays=False),
            "compile": partial(self._redirect, stays=True),
            **dict.fromkeys(("more", "m", "~"), self._more),
            **dict.fromkeys(("clear", "clearall"), self._clear),
            **dict.fromkeys(("solve", "solveall"), self._solve),
            **{verb: partial(self._operate, verb) for verb in ("open", "close", "enable", "disable", "select")},
            **{verb: partial(self._coordinates, verb) for verb in ("buscoords", "latlongcoords")},
        }

    def read(self) -> Script:
        whole = self._place
        self._attempt(self._redirect, [Word("", whole.file.name)], stays=True)
        self._place = whole
        if SOURCE not in self._origins and not self._errors:
            self._report("error", "model-line", "it defines no circuit.", "Name the master file, with `New Circuit`.")
        if self._errors:
            raise Refusal(self._problems)
        if self._skipped:
            listed = ", ".join(f"{verb} ({count})" for verb, count in sorted(self._skipped.items()))
            self._report("note", "skipped-commands", f"commands that do not change the circuit were skipped: {listed}.")
        return Script(whole.file, tuple(self._statements), self._sources.data, self._origins, tuple(self._problems))

    def _report(self, severity: Severity, code: str, text: str, cure: str = "") -> None:
        self._problems.append(self._place.problem(severity, code, text, cure))
        self._errors += severity == "error"
        if self._errors >= MAX_ERRORS or self._lines_read > MAX_LINES:
            raise Refusal(self._problems)

    def _attempt(self, action: Callable[..., None], *arguments: object, **keywords: object) -> None:
        try:
            action(*arguments, **keywords)
        except Refusal:
            raise
        except LineError as error:
            self._report("error", "model-line", error.text, error.cure)
        except InputError as error:
            self._report("error", "model-line", str(error).removeprefix(f"{self._place}: "))

    def _emit(self, *words: Word | str, needed: bool = True) -> None:
        self._statements.append(Statement(self._place, join(words), needed))

    def _interpret(self, line: str) -> None:
        self._lines_read += 1
        if self._lines_read > MAX_LINES:
            raise LineError(f"the model has more than {MAX_LINES:,} lines, which is the most that is read.")
        words = split(f"~ {line[1:]}" if line.startswith("~") else line)
        if "@" in line:
            words = [self._substituted(word) for word in words]
        first, *rest = words
        if first.name:  # class.name.property=value
            target, _, name = first.name.rpartition(".")
            self._active = self._existing(target) if target else self._active
            self._more([first._replace(name=name), *rest])
        elif (verb := vocabulary.commands().full(first.value)) in self._handlers:
            self._handlers[verb](rest)
        elif verb in vocabulary.PLAIN_COMMANDS or verb in vocabulary.MAP_COMMANDS:
            self._emit(verb, *rest, needed=verb in vocabulary.PLAIN_COMMANDS)
        elif verb in vocabulary.REFUSED_COMMANDS:
            raise LineError(vocabulary.REFUSED_COMMANDS[verb], "Remove the line.")
        else:
            self._skipped[verb] += 1

    def _define(self, words: list[Word]) -> None:
        definitions = [word for word in words if word.name]
        self._variables.update({word.name: word.value for word in definitions})
        self._emit("var", *definitions)  # the engine needs them too, for variables inside arrays

    def _substituted(self, word: Word) -> Word:
        match = re.match(r"@[^^]+(?=\^)|@[^.]+", word.value)
        if match and match[0].lower() in self._variables:
            return word.holding(self._variables[match[0].lower()] + word.value[match.end() :])
        return word

    def _redirect(self, words: list[Word], *, stays: bool) -> None:
        if not words:
            raise LineError("no file is named.")
        was_whole, self._is_whole = self._is_whole, False
        file = self._find(words, suffix=".dss")
        if file.resolve() in self._open_files:
            raise LineError(f"{file.name} is already being read, so this would never end.", "Remove the line.")
        if len(self._open_files) >= MAX_NESTING:
            raise LineError(f"files are nested more than {MAX_NESTING} deep.")
        before, self._sources.folder = self._sources.folder, file.parent
        self._open_files.append(file.resolve())
        self._is_whole = was_whole
        try:
            for self._place, line in self._sources.lines(file):  # noqa: B020
                self._attempt(self._interpret, line)
        finally:
            self._open_files.pop()
            self._sources.folder = file.parent if stays else before

    def _find(self, words: list[Word], suffix: str = "") -> Path:
        """A name with spaces is found even without its quotes."""
        unquoted = "".join(word.value + word.gap for word in words).strip()
        return self._sources.find(*dict.fromkeys([unquoted, words[0].value]), suffix=suffix)

    def _change_folder(self, written: str) -> None:
        try:
            self._sources.folder = find_file(self._sources.folder, written)
        except InputError:
            text = f"there is no folder {written}, so files are looked for in {self._sources.folder}."
            self._report("warning", "missing-folder", text, "Remove the line.")

    def _coordinates(self, verb: str, words: list[Word]) -> None:
        try:
            file = self._find(words or [Word("", "")])
            copy = self._sources.keep(read_coordinates(file, self._problems, is_lat_long=verb == "latlongcoords"))
        except (LineError, InputError) as error:
            self._report("warning", "coordinates", f"the maps go without coordinates: {error.args[0]}")
        else:
            self._emit("makebuslist")  # without a list of buses the engine drops the coordinates
            self._emit(verb, copy, needed=False)

    def _clear(self, _: list[Word]) -> None:
        if len(self._origins) > 1:
            self._report("warning", "ignored-text", "Clear discards all that was defined before it.", "Remove one.")
        self._origins.clear()
        self._active = ""
        self._emit("clear")

    def _set(self, words: list[Word]) -> None:
        for word in vocabulary.options().label(values.require_whole_line(words)):
            value = word.value.lower()
            if word.name == "datapath":
                self._change_folder(word.value)
            elif word.name in ("object", "element"):
                self._active = self._existing(value)
            elif word.name == "cktmodel" and value.startswith("p"):
                raise LineError("this is a positive-sequence model.", "Export the feeder with all its phases.")
            elif _leaves_snapshot(word.name, value):
                self._report("note", "time-series", f"{word} was skipped: the normal state is a snapshot.")
            elif word.name in vocabulary.CIRCUIT_OPTIONS:
                self._emit("set", word)
            if word.name == "mode":  # whichever it is, it resets the controls, and they move their switches
                self._emit("set", "mode=snapshot")

    def _solve(self, words: list[Word]) -> None:
        self._set([word for word in words if word.name])
        self._emit("solve", needed=False)  # the normal state is solved again, with more iterations allowed

    def _object(self, words: list[Word]) -> str:
        if not words or not any(label.startswith(words[0].name) for label in ("object", "element")):
            raise LineError("no object is named.", "Begin with class.name.")
        return self._qualified(words[0].value.lower())

    def _qualified(self, name: str) -> str:
        """A name without a class has that of the last object."""
        return name if "." in name or not self._active else f"{self._active.partition('.')[0]}.{name}"

    def _existing(self, typed: str) -> str:
        """The engine ignores most commands for an object that it does not have, so a misspelt tie would stay closed."""
        name = self._qualified(typed)
        may_be_built_in = name.partition(".")[0] in vocabulary.CLASSES_WITH_BUILT_IN_OBJECTS
        if name not in self._origins and self._is_whole and not may_be_built_in:
            raise LineError(f"{name} has not been defined.", suggestion(name, self._origins).strip())
        return name

    def _new(self, words: list[Word]) -> None:
        name = self._object(words)
        kind, _, short_name = name.partition(".")
        self._active = SOURCE if kind == "circuit" else name
        if not short_name:
            raise LineError(f"the new {kind} has no name.", "Write class.name, with no space.")
        is_element = "enabled" in vocabulary.kind_named(self._active.partition(".")[0]).types
        if is_element and self._active in self._origins:
            raise LineError(f"{name} is already defined ({self._origins[self._active]}).", "Rename one, or use Edit.")
        self._origins[self._active] = self._place
        self._emit("new", bare(name), *self._properties(self._active, words[1:]))

    def _edit(self, words: list[Word]) -> None:
        if not (name := self._object(words)).startswith("circuit."):
            self._active = self._existing(name)
            self._more(words[1:])
        elif words[1:]:
            self._report("warning", "ignored-text", "OpenDSS ignores edits to a circuit.", f"Edit {SOURCE} instead.")

    def _more(self, words: list[Word]) -> None:
        if not self._active:
            raise LineError("there is no object for this line to continue.", "Put it after a New or Edit line.")
        self._emit("edit", bare(self._active), *self._properties(self._active, words))

    def _batch_edit(self, words: list[Word]) -> None:
        properties = self._properties(self._object(words), words[1:])
        self._emit("batchedit", bare(self._qualified(words[0].value)), *properties)

    def _operate(self, verb: str, words: list[Word]) -> None:
        name = self._object(words)
        if not name.endswith(".*"):
            self._active = self._existing(name)
        if verb in ("open", "close") and words[1:]:
            values.require_terminal(name, words[1])
        self._emit(verb, bare(name), *words[1:])

    def _properties(self, target: str, words: list[Word]) -> list[Word]:
        kind = vocabulary.kind_named(target.partition(".")[0])
        words = values.require_whole_line(words)
        labelled = kind.properties.label(words)
        values.require_no_stray_word(words, labelled)
        kept = []
        for word in (values.vetted(kind, word) for word in labelled):
            if word.name in vocabulary.DATA_FILE_PROPERTIES:
                kept.append(self._sources.with_copy(word))
            elif names_a_file(word):
                file, *layout = split(word.value)
                kept.append(word.holding(join([self._sources.with_copy(self._substituted(file)), *layout])))
            elif values.is_harmless(kind, word):
                kept.append(word)
        return kept


def _leaves_snapshot(option: str, value: str) -> bool:
    """Whether it sets a time-series or fault-study mode, or lets controls act only as time passes."""
    if option == "mode":
        return not value.startswith("s")
    return option == "controlmode" and not value.startswith(("s", "o"))
