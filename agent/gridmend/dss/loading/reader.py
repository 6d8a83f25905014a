"""Loads a site and its OpenDSS model into a `Network`, with AC power flow behind it."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from opendssdirect import DSSException

from gridmend.dss.loading.assembly import assemble_network
from gridmend.dss.loading.guard import misreadings
from gridmend.dss.loading.interpreter import read_script
from gridmend.dss.loading.names import read_names
from gridmend.dss.loading.normal_state import NormalState, solve_normal_state
from gridmend.dss.loading.open_points import open_point_problems
from gridmend.dss.loading.script import Compiled, run_script
from gridmend.dss.loading.survey import DER_KINDS, Survey
from gridmend.dss.loading.switchgear import open_pole_problems
from gridmend.dss.power_flow import PowerFlow
from gridmend.files.errors import InputError, suggestion
from gridmend.files.problems import Problem, Refusal, log_warnings, warning
from gridmend.grid.network import Network
from gridmend.grid.site import Site
from gridmend.grid.site_file import read_site


@dataclass(frozen=True)
class Model:
    """A network as it was read, whether or not its normal state has a solution."""

    network: Network
    problems: list[Problem]  # what every command should say of it
    compiled: Compiled
    normal: NormalState

    def power_flow(self) -> PowerFlow:
        """Raises unless the normal state is solved, and is the very one that OpenDSS gives by itself."""
        model = self.network.site.model
        if self.normal.failure:
            raise InputError(f"{model}: {self.normal.failure}")
        with _engine_errors_refused(model):
            flow = PowerFlow(self.compiled.engine, self.network, self.normal.survey.controls)
            if not flow.normal_reading.converged:
                raise InputError(f"{model}: the normal state has no solution with its switches open at both ends.")
            if misread := misreadings(flow, self.normal.survey, self.compiled.untouched):
                raise Refusal(misread)
        return flow


def load_site(path: Path | str) -> tuple[Network, PowerFlow]:
    return load_model(read_site(Path(path)))


def load_model(site: Site) -> tuple[Network, PowerFlow]:
    with _collector_paused():
        model = read_model(site)
        log_warnings(model.problems)
        return model.network, model.power_flow()


def read_model(site: Site) -> Model:
    script = read_script(site.model)
    compiled = run_script(script)
    with _engine_errors_refused(site.model):
        normal = solve_normal_state(compiled.engine, script)
        _check_names(site, normal.survey)
        network = assemble_network(compiled.engine, normal, site)
    network = replace(network, names=read_names(network), model_version=script.version)
    problems = [
        *compiled.problems,
        *normal.problems,
        *open_point_problems(script, normal.survey),
        *open_pole_problems(normal.survey),
        *(warning("meshed-network", mesh.transformers[0], mesh.caution) for mesh in network.meshes),
    ]
    return Model(network, problems, compiled, normal)


@contextmanager
def _engine_errors_refused(model: Path) -> Iterator[None]:
    try:
        yield
    except DSSException as error:
        raise InputError(f"{model}: OpenDSS cannot solve the normal state: {error}") from error


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Loading makes a great many objects and no cycles, so collections would only cost time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _check_names(site: Site, survey: Survey) -> None:
    ders = {name for name, element in survey.elements.items() if element.kind in DER_KINDS}
    series = {name for name, element in survey.elements.items() if element.is_series}
    problems = [
        f"the site file's [{table}] names {name!r}, but the model has no such {what}.{suggestion(name, known)}"
        for table, names, known, what in (
            ("der", site.der, ders, "Generator, Storage or PVSystem"),
            ("limits.amps", site.limits.amps, series, "line or transformer"),
            ("protection.devices", site.protection.devices, series, "line or transformer"),
            ("protection.units", site.protection.units, ders, "Generator, Storage or PVSystem"),
        )
        for name in names
        if name not in known
    ]
    problems += [
        f'{name} forms a grid, so [protection.units."{name}"] must say earthed = true or false.'
        for name, unit in site.protection.units.items()
        if unit.earthed is None and name in site.der and site.der[name].grid_forming
    ]
    if problems:
        raise InputError("\n".join(problems))
