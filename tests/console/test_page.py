"""The console in a real browser, over a real broker, with the test playing the agent."""

import time
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from gridmend.messages.base import timestamp
from gridmend.messages.outbound import AgentStatus, Alarm
from tests.support.browser import click_on, view_box
from tests.support.console import MARKUP, STEPS, TOKEN, TRIPPED, awaiting, notice, plan, state


@pytest.fixture
def console(page, serve, agent):
    agent.say(plan(), awaiting(waiting="plan p1 needs approval"))
    page.goto(f"{serve()}#token={TOKEN}")
    expect(button(page, "Approve")).to_be_enabled()
    return page


def button(page, name):
    return page.locator("#actions").get_by_role("button", name=name)


def confirm(page, name="Ana"):
    page.get_by_label("Your name").fill(name)
    page.locator("dialog [name=confirm]").click()


def mark(page, element, symbol):
    return page.locator(f'.mark.{symbol}[data-element="{element}"]')


def test_it_follows_a_restoration(console, agent):
    expect(console.locator(".waiting")).to_contain_text("plan p1 needs approval")
    expect(mark(console, "line.mill_road", "fault")).to_be_visible()
    expect(console.locator("#drawing .zone.dark")).to_have_count(4)

    positions = dict.fromkeys(["line.brk_mill", "line.sw_market", "line.sw_hill"], "open") | {
        "line.tie_hospital": "closed"
    }
    progress = {"plan_id": "p1", "step": 4, "restored_kw": 900, "positions": positions}
    wait = {"waiting": "cold load must decay", "waiting_until": timestamp(time.time() + 500)}
    alarm = Alarm(code="overload", text="line.brk_harbour is overloaded", since=timestamp(time.time()))
    agent.say(plan("executing"), state("restoring", **TRIPPED | progress | wait, alarms=(alarm,)), notice("tie closed"))

    expect(console.locator(".steps tbody[aria-current]")).to_contain_text("generator.hill_diesel")
    expect(console.locator(".steps .done")).to_have_count(3)
    expect(mark(console, "generator.hill_diesel", "next")).to_be_visible()
    expect(mark(console, "line.tie_hospital", "closed")).to_be_visible()
    expect(console.locator("#drawing .zone.dark")).to_have_count(2)
    expect(console.locator(".waiting")).to_contain_text("cold load must decay")
    expect(console.locator(".countdown")).to_contain_text("min left")
    expect(console.locator("#status")).to_contain_text("900 of 2,050 kW, 44%")
    expect(console.locator("#alarms")).to_contain_text("overloaded")
    expect(console.locator("#events")).to_contain_text("tie closed")
    console.get_by_role("button", name="Load restored").click()
    expect(console.locator(".chart .curve.restored")).to_be_visible()
    expect(button(console, "Approve")).to_be_disabled()


def test_states_differ_without_colour(console, agent):
    positions = {"line.brk_mill": "open", "line.sw_quay": "unknown"}
    agent.say(awaiting(positions=positions, tagged=("line.tie_farm",)))
    expect(mark(console, "line.tie_farm", "tag")).to_contain_text("tie_farm tagged")
    zones = [console.locator(f"#drawing .zone.{look}").first for look in ("c0", "dark", "faulted", "uncertain")]
    assert len({zone.evaluate("zone => getComputedStyle(zone).strokeDasharray") for zone in zones}) == 4
    switches = [("line.sw_docks", "closed"), ("line.brk_mill", "open"), ("line.sw_quay", "unknown")]
    assert len({mark(console, *switch).locator("use").get_attribute("href") for switch in switches}) == 3


def test_approve_and_abort_reach_the_agent_with_a_name(console, agent):
    assert "token" not in console.url
    button(console, "Approve").click()
    confirm(console)
    assert agent.answer("p1 is approved").items() >= {"action": "approve", "plan_id": "p1", "by": "Ana"}.items()
    expect(console.locator("#answer")).to_have_text("p1 is approved")

    button(console, "Abort").click()
    confirm(console, "Ben")
    assert agent.answer("nothing to abort", "operator-refused").items() >= {"action": "abort", "by": "Ben"}.items()
    expect(console.locator("#answer.refused")).to_have_text("nothing to abort")


def test_a_blocked_device_can_be_released(console, agent):
    alarm = Alarm(code="device-locked", text="it failed", device="line.sw_hill", since=timestamp(time.time()))
    agent.say(awaiting(blocked={"line.sw_hill": "has failed"}, alarms=(alarm,)))
    console.get_by_role("button", name="Release").click()
    confirm(console)
    assert agent.answer("released").items() >= {"action": "release", "device": "line.sw_hill"}.items()


def test_a_plan_that_changes_under_the_question_is_not_approved(console, agent):
    button(console, "Approve").click()
    expect(console.locator("dialog")).to_contain_text("Approve plan p1?")
    agent.say(plan(plan_id="p2"), awaiting("p2"))
    expect(console.locator("dialog")).to_be_hidden()
    expect(console.locator("#answer")).to_contain_text("Not sent")
    assert agent.requests == []


def test_a_viewer_without_the_token_is_asked_for_it(page, serve, agent):
    agent.say(plan(), awaiting())
    page.goto(serve())
    for token, answer in (("a-wrong-token", "token is wrong"), (TOKEN, "approved")):
        button(page, "Approve").click()
        page.get_by_label("Token").fill(token)
        confirm(page, token)
        if token == TOKEN:
            assert agent.answer("approved")["by"] == TOKEN
        expect(page.locator("#answer")).to_contain_text(answer)


def expect_doubt(page, headline):
    expect(page.locator(".banner:visible")).to_contain_text(headline)
    expect(page.locator("body.stale")).to_be_visible()
    expect(button(page, "Approve")).to_be_disabled()
    assert page.title().startswith(headline)


def test_it_says_when_the_agent_is_offline_or_silent(console, agent):
    agent.say(AgentStatus(ts=timestamp(time.time()), online=False))
    expect_doubt(console, "Agent offline")
    agent.say(AgentStatus(ts=timestamp(time.time()), online=True))
    expect(button(console, "Approve")).to_be_enabled()
    expect(console.locator(".banner:visible")).to_have_count(0)
    agent.say(awaiting(heartbeat_s=0.1))
    expect_doubt(console, "View is stale")
    expect(button(console, "Abort")).to_be_enabled()


def test_it_says_when_the_broker_or_the_console_is_gone(console, mosquitto, serve):
    mosquitto.kill()
    expect_doubt(console, "No link to the broker")
    mosquitto.start()
    expect(button(console, "Approve")).to_be_enabled()
    serve.close()
    expect_doubt(console, "Console unreachable")
    expect(button(console, "Abort")).to_be_disabled()
    serve(port=urlsplit(console.url).port)
    expect_doubt(console, "Nothing heard from the agent")


def test_text_from_the_bus_stays_text(console, agent):
    steps = (STEPS[0].model_copy(update={"device": MARKUP, "why": MARKUP}),)
    alarm = Alarm(code=MARKUP, text=MARKUP, device=MARKUP, since=timestamp(time.time()))
    agent.say(
        plan(plan_id=MARKUP, steps=steps, warnings=(MARKUP,), approved_by=MARKUP, loading_basis=MARKUP),
        awaiting(MARKUP, waiting=MARKUP, faults=(MARKUP,), blocked={"line.sw_hill": MARKUP}, alarms=(alarm,)),
        notice(MARKUP, MARKUP),
    )
    for place in (
        ".waiting",
        ".steps",
        ".findings",
        "#status",
        "#alarms .standing",
        "#events .is-info",
        "#drawing .blocked",
    ):
        expect(console.locator(place)).to_contain_text(MARKUP)
    expect(console.locator("#banner")).to_contain_text("Another model")
    button(console, "Approve").click()
    expect(console.locator("dialog h2")).to_contain_text(MARKUP)
    confirm(console)
    assert agent.answer(MARKUP)["plan_id"] == MARKUP
    expect(console.locator("#answer")).to_have_text(MARKUP)
    assert console.locator("img").count() == 0


def test_pan_and_zoom_outlast_an_update(console, agent):
    viewer = console.locator(".viewer")
    whole, symbol = view_box(viewer), mark(console, "line.tie_farm", "open").locator("use").bounding_box()
    console.mouse.move(symbol["x"] + symbol["width"] / 2, symbol["y"] + symbol["height"] / 2)
    unzoomed = viewer.locator("> svg").get_attribute("viewBox")
    console.mouse.wheel(0, -200)
    expect(viewer.locator("> svg")).not_to_have_attribute("viewBox", unzoomed)
    console.get_by_label("Zoom in").click()
    zoomed = view_box(viewer)
    assert zoomed[2] < whole[2] / 1.5
    assert mark(console, "line.tie_farm", "open").locator("use").bounding_box()["width"] == pytest.approx(
        symbol["width"], abs=1
    )

    console.mouse.move(400, 300)
    console.mouse.down()
    console.mouse.move(300, 300, steps=2)
    console.mouse.up()
    panned = view_box(viewer)
    assert panned[0] > zoomed[0]
    agent.say(awaiting(tagged=("line.tie_farm",)))
    expect(mark(console, "line.tie_farm", "tag")).to_be_attached()
    assert view_box(viewer) == panned

    console.locator(".steps").get_by_text("generator.hill_diesel").click()
    expect(mark(console, "generator.hill_diesel", "standby")).to_be_in_viewport()
    console.get_by_role("button", name="All", exact=True).click()
    assert view_box(viewer) == whole


@pytest.mark.parametrize("layout", ["Map", "Schematic"])
def test_a_click_strikes_a_fault_and_nothing_is_fetched_from_elsewhere(page, serve, agent, millbrook, layout):
    struck, fetched = [], set()
    page.on("request", lambda request: fetched.add(urlsplit(request.url).netloc))
    agent.say(state())
    url = serve(token=None, strike=struck.append, repair=struck.clear)
    page.goto(url)
    expect(page.locator(".phase")).to_have_text("Normal")
    page.get_by_role("link", name=layout).click()
    expect(page.locator(f".zones.{layout.lower()}")).to_be_attached()
    target = page.locator('.targets [data-element^="line.quay"]').first
    click_on(page, target)
    page.get_by_role("button", name="Strike a simulated fault").click()
    expect(page.locator("#answer")).to_contain_text("Struck")
    assert struck == [target.get_attribute("data-element")]
    page.get_by_role("button", name="Repair faults").click()
    expect(page.locator("#answer")).to_contain_text("repaired")
    assert struck == []
    assert fetched == {urlsplit(url).netloc}


def test_another_site_cannot_read_or_act_through_the_browser(browser, serve, agent):
    agent.say(plan(), awaiting())
    url, elsewhere = serve(), serve()
    with browser.new_context(bypass_csp=True) as context:  # the other site's own policy would not stop it
        page = context.new_page()
        page.goto(f"{elsewhere}static/base.css")
        outcomes = page.evaluate(
            """async ([url, token]) => {
                const body = JSON.stringify({action: "approve", by: "x", plan_id: "p1"});
                const tries = [
                    fetch(url + "panels"),
                    fetch(url + "operator", {method: "POST", body, headers: {Authorization: "Bearer " + token}}),
                    fetch(url + "operator", {method: "POST", body, mode: "no-cors"}),
                ];
                return (await Promise.allSettled(tries)).map((outcome) => outcome.status);
            }""",
            [url, TOKEN],
        )
    assert outcomes == ["rejected"] * 3
    assert agent.requests == []


def test_it_shows_the_standby_and_warns_when_that_is_behind(console, agent):
    agent.say(AgentStatus(ts=timestamp(time.time()), online=True, standby="ready"))
    expect(console.locator(".mode")).to_contain_text("standby ready")
    expect(console.locator(".banner:visible")).to_have_count(0)
    agent.say(AgentStatus(ts=timestamp(time.time()), online=True, standby="behind"))
    expect(console.locator(".banner:visible")).to_contain_text("The standby is behind")
    expect(button(console, "Approve")).to_be_enabled()
