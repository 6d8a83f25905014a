"""Finds devices that lack points, and points that lack a device."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from gridmend.files.problems import Problem
from gridmend.gateways.bindings import Binding, bind, warning
from gridmend.gateways.commands import writer_for
from gridmend.gateways.signals import ACTIONS, CONFIRMATIONS, kind_of
from gridmend.grid.gateway import Gateway
from gridmend.grid.network import Network
from gridmend.grid.site import Site


def coverage_findings(network: Network) -> list[Problem]:
    """All that is wrong with the site's `[gateway]` table, errors first. Raises InputError for an unreadable list."""
    if network.site.gateway is None:
        return []
    bindings, problems = bind(network, network.site.gateway)
    by_device = defaultdict(list)
    for binding in bindings:
        by_device[binding.device].append(binding)
    for device in sorted(network.remote):
        problems += _remote_problems(network, device, by_device[device])
    problems += _other_problems(network, bindings)
    problems += _liveness_problems(network.site, network.site.gateway, bindings)
    return sorted(problems, key=lambda problem: problem.severity != "error")


def _remote_problems(network: Network, device: str, bindings: Sequence[Binding]) -> Iterator[Problem]:
    if not bindings:
        text = "it is remote but has no points, so it is read and commanded on the native topics only."
        cure = "Add its points to the list, or take it out of [devices] remote."
        yield warning("device-without-points", device, text, cure)
        return
    actions = ACTIONS[kind_of(network, device)] + (("group",) if device in network.grouped else ())
    if unwritable := [action for action in actions if not writer_for(bindings, action)]:
        text = f"no point takes the command {' or '.join(unwritable)}."
        yield warning("device-without-command", device, text, "Add a command point whose map has it.")
    signals = {binding.signal for binding in bindings}
    for signal in sorted({CONFIRMATIONS[action][0] for action in actions} - signals):
        text = f"no point reports {signal}, so a command cannot be confirmed."
        yield warning("device-without-status", device, text, f"Add a point with the signal {signal}.")
    if "selected" in signals and "select" not in signals:
        text = "it has a selected point, but nothing selects it."
        yield warning("device-without-command", device, text, "Add a point with the signal select.")


def _other_problems(network: Network, bindings: Sequence[Binding]) -> Iterator[Problem]:
    for device in sorted({binding.device for binding in bindings if binding.is_written} - network.remote):
        text = "it has a command point but is not remote, so the agent never operates it."
        yield warning("command-without-remote", device, text, "List it in [devices] remote, if it may be.")
    mapped = {binding.device for binding in bindings}
    locking_out = {binding.device for binding in bindings if binding.signal == "lockout"}
    for device in sorted((mapped & network.switches.keys()) - locking_out):
        if network.switches[device].protective:
            text = "no point reports its lockout, so its trips start no restoration."
            yield warning("device-without-lockout", device, text, "Add a point with the signal lockout.")


def _liveness_problems(site: Site, gateway: Gateway, bindings: Sequence[Binding]) -> Iterator[Problem]:
    read, policy = {binding.channel for binding in bindings if not binding.is_written}, site.policy
    for name, channel in gateway.channels.items():
        if name in read and not (channel.will_topic or channel.max_silence_s or policy.max_status_age_s):
            text = "nothing would show that its gateway is dead, so its last values would be trusted for ever."
            cure = "Give it will_topic and online_payload, or max_silence_s if it reports at intervals."
            yield warning("gateway-without-liveness", f"gateway.channels.{name}", text, cure)
    if policy.max_status_age_s and policy.max_status_age_s <= site.report_delay_s:
        text = f"it is no longer than the {site.report_delay_s:g} s for which a gateway may hold a report back."
        yield warning("gateway-slow", "policy.max_status_age_s", text, "Lengthen it, or shorten the interval.")
    if 0 < policy.max_transfer_s < 3 * site.report_delay_s:
        text = f"with reports {site.report_delay_s:g} s apart, a transfer may take longer and be undone."
        yield warning("gateway-slow", "policy.max_transfer_s", text, "Shorten the gateway's interval.")
