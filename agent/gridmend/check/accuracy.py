"""How far the planner's linear model is from AC power flow on a feeder."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from gridmend.check.results import Accuracy
from gridmend.files.errors import InputError
from gridmend.files.problems import Problem, warning
from gridmend.planner import Planner
from gridmend.planner.accuracy import linear_error

LOAD_LEVELS = (1.0, 1.5)  # a feeder that helps its neighbour carries more than its own load
LARGE_VOLTAGE_ERROR_PU = 0.02
LARGE_FLOW_ERROR = 0.25


def measure_accuracy(planner: Planner) -> Iterator[Accuracy]:
    for level in LOAD_LEVELS:
        with suppress(InputError):  # AC has no solution at this level
            found = linear_error(planner, level)
            yield Accuracy(
                load_level=level,
                voltage_pu=round(found.voltage_pu, 5),
                node=found.node,
                flow=round(found.flow, 5),
                branch=found.branch,
            )


def accuracy_problems(accuracies: Sequence[Accuracy]) -> Iterator[Problem]:
    effect = "Plans are verified in AC, so they stay safe, but may take longer to find or restore less."
    cure = "Cure any loops and wrong bases, and see what is approximated near it."
    for at in (accuracy for accuracy in accuracies if accuracy.load_level == 1):
        if at.voltage_pu > LARGE_VOLTAGE_ERROR_PU:
            text = f"the linear model's voltage is {at.voltage_pu:.3f} pu from that of AC power flow. {effect}"
            yield warning("linear-error", at.node, text, cure)
        if at.flow > LARGE_FLOW_ERROR:
            text = f"the linear model's current is {at.flow:.0%} from that of AC power flow. {effect}"
            yield warning("linear-error", at.branch, text, cure)
