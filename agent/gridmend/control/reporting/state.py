"""The `state` message."""

from gridmend.control.reasons.picture import Picture
from gridmend.control.reporting.figures import dark_loads, normal_kw, outage_and_restored_loads
from gridmend.control.switching.advising import standing_crew_offer
from gridmend.grid.isolation import faulted_zones
from gridmend.grid.laterals import laterals
from gridmend.grid.names import mentioned
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import DarkReason, State


def state_of(picture: Picture) -> State:
    network, memory, snapshot = picture.network, picture.memory, picture.observed
    run, sent, status = memory.work.live_run, memory.commands.outstanding, memory.status
    faults = snapshot.lost_sources.union(memory.standing_faults())
    (outage, restored), dark = outage_and_restored_loads(picture), dark_loads(picture)
    scales = sorted(item for item in snapshot.load_scale.items() if item[0] not in laterals(network).host_of)
    state = State(
        ts=timestamp(snapshot.now_s),
        phase=status.phase,
        mode=memory.orders.mode,
        feeder_modes=memory.orders.feeder_modes,
        paused=memory.orders.paused_by is not None,
        waiting=status.waiting,
        waiting_until=None if status.until_s is None else timestamp(status.until_s),
        incident_id=memory.incidents.latest_id(),
        plan_id=run.plan_id if run else None,
        step=min(run.sent + (sent is None), len(run.plan.steps)) if run else None,
        command_id=sent.command_id if sent else None,
        faults=tuple(sorted(faults)),
        repaired=tuple(sorted(snapshot.faults - faults)),
        tripped=tuple(sorted({it.device for it in memory.openings if it.is_open and it.kind != "deliberate"})),
        lost_sources=tuple(sorted(snapshot.lost_sources)),
        positions=dict(sorted(snapshot.positions.items())),
        taps={name: snapshot.taps[name] for name in sorted(snapshot.commanded & snapshot.taps.keys())},
        groups=dict(snapshot.groups),
        running=tuple(sorted(snapshot.running)),
        tagged=tuple(sorted(snapshot.tagged)),
        operator_tags=tuple(memory.orders.tags),
        blocked=dict(snapshot.blocked),
        faulted_zones=tuple(network.zones[zone].name for zone in sorted(faulted_zones(network, snapshot))),
        dark_zones=tuple(zone.name for number, zone in enumerate(network.zones) if number not in picture.live),
        dark_reasons=_dark_reasons(picture),
        dark_kw=normal_kw(picture, dark),
        outage_kw=normal_kw(picture, outage),
        restored_kw=normal_kw(picture, restored),
        dark_customers=network.customers(dark),
        outage_customers=network.customers(outage),
        restored_customers=network.customers(restored),
        loading={network.zones[zone].name: round(scale, 3) for zone, scale in scales},
        crew=standing_crew_offer(picture),
        alarms=tuple(alarm for _, alarm in sorted(memory.alarms.items())),
    )
    return (
        state.model_copy(update={"names": mentioned(state.model_dump_json(), network.names)})
        if network.names
        else state
    )


def _dark_reasons(picture: Picture) -> tuple[DarkReason, ...]:
    zones = picture.network.zones
    shown = (
        DarkReason(
            kind=reason.kind,
            code=reason.code,
            text=reason.text,
            device=reason.device,
            zones=tuple(zones[zone].name for zone in sorted(reason.zones)),
            releasable=reason.releasable,
        )
        for reason in sorted(picture.reasons, key=lambda reason: reason.kind)
        if reason.zones or (reason.loads and reason.releasable)
    )
    return tuple(dict.fromkeys(shown))
