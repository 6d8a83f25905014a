"""What an operator needs to run a shift: devices, approvals, alarms, names and tokens, in a real browser."""

import re
import time
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from gridmend.console.server import serving
from gridmend.console.tokens import issue_token, revoke_token
from gridmend.grid.plan import Interruption, Step
from gridmend.grid.prepared import Exposure
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Alarm, DeviceReport, LostWayBack, OperatorTag, ReadinessReport, Telemetry
from tests.support.browser import click_on
from tests.support.console import MARKUP, TOKEN, TRIPPED, awaiting, notice, plan, state

STEPS = (
    Step(at_s=3, device="line.sw_hill", action="open", purpose="isolate"),
    Step(at_s=6, device="line.sw_market", action="open", purpose="isolate"),
    Step(at_s=9, device="line.sw_docks", action="open"),
    Step(at_s=12, device="line.tie_docks", action="close"),
    Step(at_s=15, device="line.tie_hospital", action="close", loading=0.97, loading_at="line.brk_harbour"),
)
DOCKS = Interruption(
    from_step=3, to_step=4, dark_s=3, kw=1300, customers=2, priority_loads=("load.cranes",), zones=("docks1",)
)


def now(ago_s=0):
    return timestamp(time.time() - ago_s)


@pytest.fixture
def console(page, serve, agent):
    agent.say(state())
    page.goto(f"{serve()}#token={TOKEN}")
    expect(page.locator(".phase")).to_have_text("Normal")
    return page


def press(page, name, within="body"):
    page.locator(within).get_by_role("button", name=name, exact=True).click()


def request(page, agent, name, within="#device", note=None):
    press(page, name, within)
    if note:
        page.get_by_label("Why").fill(note)
    page.get_by_label("Your name").fill("Ana")
    page.locator("dialog [name=confirm]").click()
    sent = agent.answer(f"{name} is done")
    expect(page.locator("#answer")).to_have_text(f"{name} is done")
    return {key: value for key, value in sent.items() if key not in ("ts", "id", "by")}


def find(page, typed):
    page.get_by_label("Find a device").fill(typed)
    page.get_by_label("Find a device").press("Enter")


def test_a_click_on_a_line_reports_its_fault_and_then_withdraws_or_clears_it(console, agent):
    line = {"device": "line.quay_street"}
    click_on(console, console.locator('.targets [data-element="line.quay_street"]'))
    expect(console.locator("#device")).to_contain_text("quay1, 600 kW (")
    expect(console.get_by_role("button", name="Strike")).to_have_count(0)
    assert request(console, agent, "Report a fault here") == {"action": "locate", **line}
    agent.say(state("held", faults=("line.quay_street",)))
    assert request(console, agent, "Withdraw the fault") == {"action": "withdraw", **line}
    assert request(console, agent, "Fault repaired") == {"action": "clear", **line}


def test_a_device_shows_its_readings_and_takes_a_tag_and_a_feeders_mode(console, agent):
    breaker = {"device": "line.brk_mill"}
    report = DeviceReport(heard=now(600), measured=now(7300), p_kw=1843.2, q_kvar=610)
    agent.say(Telemetry(ts=now(), devices={"line.brk_mill": report}))
    console.locator('.mark[data-element="line.brk_mill"] use').click()
    expect(console.locator("#device")).to_contain_text(
        re.compile(r"1,843 kW,\s+610 kvar,\s+2 h ago.*1\d min ago", re.S)
    )
    assert request(console, agent, "Hang a tag", note="permit 7") == {"action": "tag", "note": "permit 7", **breaker}
    assert request(console, agent, "Feeder off") == {"action": "set-mode", "mode": "off", **breaker}
    tag = OperatorTag(device="line.brk_mill", by="Ben", note=MARKUP, since=now())
    agent.say(state(tagged=("line.brk_mill",), operator_tags=(tag,), feeder_modes={"line.brk_mill": "off"}))
    expect(console.locator("#device")).to_contain_text(MARKUP)
    expect(console.locator("#status")).to_contain_text("Feeder off line.brk_mill")
    assert request(console, agent, "Lift a tag") == {"action": "untag", **breaker}


def test_a_manual_switch_is_found_by_search_and_recorded(console, agent):
    find(console, "MAN_")
    assert request(console, agent, "Record as open") == {
        "action": "record",
        "device": "line.man_bridge",
        "state": "open",
    }


def test_an_approval_shows_its_end_state_and_who_loses_supply_and_may_stop_part_way(console, agent):
    agent.say(plan(steps=STEPS, interruptions=(DOCKS,)), awaiting())
    tie_closed = console.locator('.mark.closed[data-element="line.tie_hospital"]')
    press(console, "Approve", "#actions")
    for said in ("1,300 kW (2 customers)", "about 3 s", "Priority load: load.cranes", "line.brk_harbour at 97%"):
        expect(console.locator("dialog")).to_contain_text(said)
    expect(tie_closed).to_be_visible()
    expect(console.locator(".showing")).to_contain_text("It is not so now")
    press(console, "Cancel")
    expect(tie_closed).to_have_count(0)

    assert request(console, agent, "Isolate only", "#actions") == {
        "action": "approve",
        "plan_id": "p1",
        "through_step": 2,
    }
    agent.say(
        plan("executing", steps=STEPS, interruptions=(DOCKS,), approved_by="Ana", approved_through=2), awaiting(step=3)
    )
    assert request(console, agent, "Only steps 3 to 4", "#actions")["through_step"] == 4
    assert "through_step" not in request(console, agent, "Approve", "#actions")


def test_alarms_come_by_priority_and_once_and_outlast_a_restart_with_their_acknowledgement(
    page, serve, agent, tmp_path
):
    skew = Alarm(code="clock-skew", text="A `switch-status` is late.", since=now(1))
    unlocated = Alarm(code="trip-not-located", text="No fault is located.", device="line.brk_mill", since=now(5))
    url = serve(history=tmp_path / "history")
    page.goto(f"{url}#token={TOKEN}")
    said = notice(unlocated.text, unlocated.code, "alarm", device=unlocated.device)
    agent.say(notice("Ben paused; `resume` goes on."), said, state("locating", **TRIPPED, alarms=(skew, unlocated)))
    expect(page.locator("#alarms .priority")).to_have_text(["high", "low"])
    expect(page.locator("#events tr")).to_have_text([re.compile("Ben paused; Resume goes on")])
    expect(page.get_by_role("button", name="Release for a trial close")).to_be_visible()
    assert not re.search(r"`|switch-status|trip-not-located", page.inner_text("body"))

    page.get_by_role("button", name="Acknowledge").first.click()
    page.get_by_label("Your name").fill("Ana")
    page.locator("dialog [name=confirm]").click()
    expect(page.locator("#alarms .priority")).to_have_text(["low", "high"])
    serve.close()
    expect(page.locator("#unreachable")).to_be_visible()
    serve(history=tmp_path / "history", port=urlsplit(url).port)
    expect(page.locator("#unreachable")).to_be_hidden()
    expect(page.locator("#alarms .is-high")).to_contain_text("Seen by Ana")
    agent.say(state("locating", **TRIPPED, alarms=(unlocated.model_copy(update={"since": now()}),)))
    expect(page.locator("#alarms .new.is-high")).to_be_visible()
    expect(page.locator("#events")).to_contain_text(
        re.compile("Ana acknowledged.*No fault is located.*Ben paused", re.S)
    )
    assert agent.requests == []


def test_it_sounds_only_if_asked_to(console, agent):
    console.evaluate(
        "() => { window.tones = 0; OscillatorNode.prototype.start = OscillatorNode.prototype.stop = () => tones++ }"
    )
    agent.say(state(alarms=(Alarm(code="loop-closed", text="A loop", since=now()),)))
    expect(console.locator("#alarms .new")).to_be_visible()
    assert console.evaluate("tones") == 0
    console.get_by_label("Sound").check()
    console.wait_for_function("() => tones >= 6")


def test_a_history_that_cannot_be_kept_is_said_and_stops_nothing(page, serve, agent, tmp_path):
    (tmp_path / "history").write_text("not a database, but long enough to be taken for a damaged one" * 9)
    page.goto(serve(history=tmp_path / "history"))
    agent.say(notice("still heard"))
    expect(page.locator("#events")).to_contain_text(re.compile("will not outlast a restart.*still heard", re.S))


def test_readiness_shades_the_map_and_a_lost_way_back_is_an_alarm(console, agent):
    sizes = {"outage_kw": 2050, "outage_customers": 508, "dark_customers": 91, "faulted_kw": 150, "steps": 2}
    mill = Exposure(zone="mill1", fault="line.mill_road", dark_kw=950, why=("the tie is tagged",), **sizes)
    lost = LostWayBack(load="load.hospital", zones=("mill1",), text="The hospital has no way back.", since=now())
    agent.say(ReadinessReport(ts=now(), zones=14, prepared=1, faults=(mill,), lost_ways_back=(lost,)))
    press(console, "Readiness")
    expect(console.locator("#drawing .zone.h4")).to_have_count(1)
    expect(console.locator("#plan")).to_contain_text(re.compile("mill1.*950.*91.*the tie is tagged", re.S))
    expect(console.locator("#alarms")).to_contain_text("The hospital has no way back.")


def test_the_utilitys_names_are_shown_and_found(page, mosquitto, agent, millbrook):
    network = replace(millbrook, names={"line.sw_hill": "HL <b>204</b>", "line.brk_mill": "MIL-CB-1"})
    agent.say(plan(), awaiting(waiting="for line.sw_hill to open"))
    with serving(network, mosquitto.broker) as url:
        page.goto(url)
        for place in (".waiting", ".steps", "#drawing"):
            expect(page.locator(place)).to_contain_text("HL <b>204</b>")
        assert not re.search("sw_hill|brk_mill", page.inner_text("body"))
        find(page, "mil-cb")
        assert request(page, agent, "Hang a tag")["device"] == "line.brk_mill"


def test_a_personal_token_says_who_acts_until_it_is_revoked(page, serve, agent, tmp_path):
    operators = tmp_path / "operators.toml"
    token, _ = issue_token(operators, "Åsa Berg"), issue_token(operators, "Ben")
    assert token not in operators.read_text(encoding="utf-8")
    agent.say(state())
    page.goto(serve(token=None, operators=operators))
    press(page, "Pause")
    expect(page.get_by_label("Your name")).to_be_hidden()
    page.get_by_label("Token").fill(token)
    page.locator("dialog [name=confirm]").click()
    assert agent.answer("paused")["by"] == "Åsa Berg"
    expect(page.locator("#signed-in")).to_contain_text("Åsa Berg")

    page.evaluate("void post('operator', {action: 'pause', by: 'Ben'})")
    assert agent.answer("paused again")["by"] == "Åsa Berg"
    revoke_token(operators, "Åsa Berg")
    page.evaluate("void post('operator', {action: 'pause'})")
    expect(page.locator("#answer")).to_contain_text("token is wrong")
    assert agent.requests == []


def test_a_late_acceptance_does_not_hide_the_refusal_of_a_later_request(page, serve, agent, tmp_path):
    operators = tmp_path / "operators.toml"
    token = issue_token(operators, "Ben")
    agent.say(state())
    page.goto(serve(token=None, operators=operators))
    page.evaluate("token => { sessionStorage.token = token; window.slow = post('operator', {action: 'pause'}) }", token)
    page.evaluate("() => { sessionStorage.token = 'wrong'; return post('operator', {action: 'resume'}) }")
    agent.answer("paused")
    page.evaluate("window.slow")
    expect(page.locator("#answer")).to_contain_text("token is wrong", timeout=1000)


def test_all_fits_at_1024_by_768_and_dark_lines_are_bolder_than_live_ones(console, agent):
    console.set_viewport_size({"width": 1024, "height": 768})
    agent.say(plan(steps=STEPS * 4, interruptions=(DOCKS,)), awaiting(dark_customers=508, waiting="for approval"))
    expect(console.locator("#status")).to_contain_text(re.compile(r"Customers off\s*508"))
    for place in ("#clock", "#search", "#actions button", "#alarms", "#events", "#key"):
        for element in console.locator(place).all():
            expect(element).to_be_in_viewport(ratio=1)
    assert console.locator(".viewer").bounding_box()["height"] > 350
    width = "line => parseFloat(getComputedStyle(line).strokeWidth)"
    dark, live = (console.locator(f"#drawing .zone.{look}").first.evaluate(width) for look in ("dark .halo", "c0"))
    assert dark > 2 * live
