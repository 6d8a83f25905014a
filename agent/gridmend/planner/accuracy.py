"""How far the linear model is from AC power flow."""

from typing import NamedTuple

import numpy as np

from gridmend.files.errors import InputError
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.flow import LinearFlow
from gridmend.planner.planner import Planner

_TELLING_LOADING = (
    0.1  # of the most loaded branch's; on a branch that carries next to nothing, a percentage says nothing
)


class LinearError(NamedTuple):
    """The worst errors, and where they are."""

    voltage_pu: float
    node: str
    flow: float  # as a fraction of the branch's true current
    branch: str


def linear_error(planner: Planner, load_level: float = 1.0, snapshot: Snapshot | None = None) -> LinearError:
    """In the normal state at this multiple of its load, or in `snapshot`. Both models have the same taps."""
    linear, flow, table = planner.linear, planner.power_flow, planner.power_flow.table
    state = snapshot or Snapshot(load_scale=dict.fromkeys(range(len(planner.network.zones)), load_level))
    flow.reset()
    reading = flow.solve(state)
    if not reading.converged:
        raise InputError(f"the power flow does not converge at {load_level:.0%} load.")
    controls = flow.control_state()
    volts_pu, flows = LinearFlow(linear, state).solve(controls.taps, controls.capacitors)
    true_pu = planner.network.site.limits.voltage_min_pu - reading.stress[: len(table.nodes)]
    is_live = np.isfinite(true_pu) & (true_pu > 0.1)
    voltage_errors = np.where(is_live, np.abs(volts_pu[linear.node_bus, linear.node_phase] - true_pu), 0.0)
    edges = linear.branch_edge
    loading = (np.abs(flows[edges]) / volts_pu[linear.first_bus[edges]] * linear.branch_per_kva).max(
        axis=1, initial=0.0
    )
    true_loading = (reading.stress[table.overloads] + 1).clip(min=1e-12)
    is_telling = true_loading >= max(_TELLING_LOADING * true_loading.max(initial=0.0), 1e-6)
    flow_errors = np.where(is_telling, np.abs(loading / true_loading - 1), 0.0)
    return LinearError(
        voltage_pu=float(voltage_errors.max(initial=0.0)),
        node=table.limits[int(voltage_errors.argmax())].place if table.nodes else "",
        flow=float(flow_errors.max(initial=0.0)),
        branch=table.branches[int(flow_errors.argmax())].name if table.branches else "",
    )
