"""What must be so after every turn. One that is broken stops all switching, and raises an alarm."""

from collections.abc import Mapping

from gridmend.control.reasons.picture import Picture
from gridmend.messages.outbound import Alarm


def why_unexplained(picture: Picture) -> str | None:
    """Checked before the turn's command."""
    zones = picture.network.zones
    unexplained = set(range(len(zones))).difference(picture.live, *(reason.zones for reason in picture.reasons))
    return f"zone {zones[min(unexplained)].name} is dark with no reason" if unexplained else None


def why_broken(picture: Picture, alarms: Mapping[str, Alarm]) -> str | None:
    """Checked once the turn's alarms are known."""
    turn, memory = picture.turn, picture.memory
    noticed = {alarm.device for alarm in alarms.values()}.union(*(incident.causes for incident in memory.incidents))
    for element in memory.faults.standing:
        is_new = turn.now_s < memory.faults.known[element].since_s + turn.news_timeout_s
        if not is_new and element not in noticed:
            return f"the fault on {element} has neither an incident nor an alarm"
    if sum(sent.state == "outstanding" for sent in memory.commands.sent.values()) > 1:
        return "two commands are outstanding"
    return None
