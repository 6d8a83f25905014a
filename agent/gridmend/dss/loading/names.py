"""Gathers the utility's own device names, from the site file and from a column of the point list."""

from collections.abc import Iterator

from gridmend.files.errors import InputError
from gridmend.files.table import column_name, read_tables
from gridmend.files.text import CODE_PAGE
from gridmend.grid.names import MAX_NAME_CHARS
from gridmend.grid.network import Network


def read_names(network: Network) -> dict[str, str]:
    """The site file overrules the point list. A name that could mean two devices is refused."""
    own = {_element(network, typed): _tidy(name) for typed, name in network.site.names.items()}
    listed: dict[str, str] = {}
    problems = []
    for place, element, name in _in_the_point_list(network):
        if element not in own and (other := listed.setdefault(element, name)) != name:
            problems.append(f"{place}: {element} is called {name!r} here, and {other!r} above. Give it one name.")
    names = dict(sorted((listed | own).items()))
    owners: dict[str, str] = {}
    for element, name in names.items():
        if not (name.isprintable() and 0 < len(name) <= MAX_NAME_CHARS):
            problems.append(f"the name of {element}, {name!r}, must have 1 to {MAX_NAME_CHARS} characters on one line.")
        folded = name.lower()
        if (owner := owners.setdefault(folded, folded if folded in network.elements else element)) != element:
            problems.append(f"{name!r} is the name of both {owner} and {element}. Change one.")
    if problems:
        raise InputError("\n".join(problems))
    return names


def _tidy(name: str) -> str:
    """A no-break space or a tab from a spreadsheet looks like the space that an operator will type."""
    return " ".join(name.split())


def _element(network: Network, typed: str) -> str:
    try:
        return network.element_named(typed)
    except InputError as error:
        raise InputError(f"the site file's [names]: {error}") from None


def _in_the_point_list(network: Network) -> Iterator[tuple[str, str, str]]:
    """A row whose device is unknown is left to the check of the points, which says more about it."""
    gateway = network.site.gateway
    if not (gateway and gateway.point_list and gateway.name_column):
        return
    column = column_name(gateway.name_column)
    for table in read_tables(gateway.point_list, ("device", column)):
        for line, cells in table.rows:
            row, place = dict(zip(table.columns, cells, strict=False)), f"{table.place}, line {line}"
            elements, name = network.elements_called(row.get("device", "")), _tidy(row.get(column, ""))
            if table.is_guessed and not name.isascii():
                raise InputError(f"{place}: {name!r} may be misread, as the file may not be in {CODE_PAGE}. Use UTF-8.")
            if name and len(elements) == 1:
                yield place, elements[0], name
