"""The reports, opened from disk in a real browser."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from gridmend.files.errors import InputError
from gridmend.grid.plan import DarkArea, Plan
from gridmend.grid.transitions import just_tripped
from gridmend.replay.incident import Entry, incident_from_plan
from gridmend.reports.incident_report import write_incident_report
from gridmend.reports.study_report import write_study_report
from gridmend.study.results import Case, Study, rank_resources, worst_first
from tests.support.browser import tab, view_box
from tests.support.console import FAULTED, MARKUP, STEPS

MILL = Plan(
    faults=("line.mill_road",),
    tripped=("line.brk_mill",),
    outage_kw=2050,
    restored_kw=1300,
    steps=STEPS,
    dark=(FAULTED,),
)


@pytest.fixture(scope="module")
def incident(millbrook):
    return incident_from_plan(millbrook, just_tripped(millbrook, MILL.faults), MILL)


@pytest.fixture
def show(page, millbrook, tmp_path):
    """Writes a report and opens it. It must fetch nothing else."""
    path, fetched = tmp_path / "report.html", set()
    page.on("request", lambda request: fetched.add(request.url))

    def write_and_open(write, *content):
        write(path, millbrook, *content)
        page.goto(path.as_uri())
        return page

    yield write_and_open
    assert fetched == {path.as_uri()}


def cells(row):
    return [text.strip() for text in row.locator("td").all_inner_texts()]


def test_an_incident_report_has_every_part(show, incident):
    page = show(write_incident_report, [incident])
    expect(page.locator("h2")).to_have_text("Fault on line.mill_road")
    expect(page.locator(".figures")).to_contain_text(f"Customer minutes lost{incident.customer_minutes_lost:,.0f}")
    for row, milestone in zip(page.locator(".milestones tbody tr").all(), incident.milestones, strict=True):
        within, kw, _, customers, _ = cells(row)
        assert (within, kw, customers) == (
            f"{milestone.within_s} s",
            f"{milestone.restored_kw:,.0f}",
            f"{milestone.customers:,}",
        )
    step = cells(page.locator(".operations tbody tr").nth(2))
    assert (step[:4], step[6:8]) == (["3", "9 s", "CLOSE", "line.tie_hospital"], ["0.962", "87%"])
    expect(page.locator(".timeline tr")).to_have_count(len(incident.timeline))
    assert [viewer.locator(".zone.dark").count() for viewer in page.locator(".viewer").all()] == [4, 1]
    restored, drawn = (page.locator(f".chart .curve.{look}").bounding_box() for look in ("restored", "demand"))
    assert drawn["height"] > 1.5 * restored["height"], "the cold-load bump"
    assert page.get_by_label("Lowest voltage at each step").locator("circle").count() == 2
    assert page.get_by_label("Highest loading at each step").locator("circle").count() == 1


def test_before_and_after_zoom_together(show, incident):
    page = show(write_incident_report, [incident, incident])
    before, after, of_the_next, _ = page.locator(".viewer").all()
    before.get_by_label("Zoom in").click()
    assert view_box(before) == view_box(after)
    assert view_box(before)[2] < view_box(of_the_next)[2]


def test_text_from_logs_stays_text(show, incident):
    marked = replace(
        incident,
        began_at=datetime(2026, 3, 1, 3, 4, 5, tzinfo=UTC),
        tripped=(MARKUP,),
        timeline=(Entry(0, "alarm", MARKUP + "\ud800"),),
        operations=(incident.operations[0]._replace(device=MARKUP, why=MARKUP),),
        plans=(MILL.model_copy(update={"warnings": (MARKUP,)}),),
    )
    page = show(write_incident_report, [marked], [MARKUP])
    for place in ("#differences", ".timeline", ".operations", ".caveats", "h2 + p"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    expect(page.locator("h2 + p")).to_contain_text("2026-03-01 03:04:05 UTC")
    assert page.locator("img").count() == 0


def test_a_report_may_have_no_incident_or_no_switching(show, millbrook):
    expect(show(write_incident_report, []).locator("body")).to_contain_text("no incident")
    idle = incident_from_plan(millbrook, just_tripped(millbrook, MILL.faults), Plan())
    expect(show(write_incident_report, [idle]).locator("body")).to_contain_text("There is nothing to switch")


def test_a_report_that_cannot_be_written_names_the_cause(millbrook, tmp_path):
    with pytest.raises(InputError, match=r"cannot write the report to .*missing.*No such file"):
        write_incident_report(tmp_path / "missing" / "report.html", millbrook, [])


def study_of(network, cases, depth=1):
    return Study(
        site="millbrook",
        depth=depth,
        load_level=1.2,
        cases=worst_first(cases),
        resources=rank_resources(network, cases),
    )


@pytest.fixture(scope="module")
def study(millbrook):
    limited = DarkArea(zones=("quay1",), kw=950, cause="limit", why=MARKUP, limit="line.brk_college")
    harbour = Plan(faults=("line.harbour_road",), tripped=("line.brk_harbour",), outage_kw=3100, dark=(limited,))
    cases = [
        Case(zones=("mill1",), faults=MILL.faults, plan=MILL, carried_kw={"line.tie_hospital": 900}),
        Case(zones=("harbour1",), faults=harbour.faults, plan=harbour),
        Case(zones=("docks1",), faults=("line.sw_docks",), error=MARKUP),
    ]
    return study_of(millbrook, cases)


def zone(page, network, bus):
    return page.locator(f'.zone[data-zone="{network.buses[bus].zone}"]')


def test_a_study_report_shows_the_worst_faults_and_what_matters(show, study, millbrook):
    page = show(write_study_report, study)
    expect(page.locator("#overview h2")).to_have_text("Single faults in 3 of 14 zones")
    assert [cells(row) for row in page.locator("#cases tbody tr").all()] == [
        ["docks1", f"No plan: {MARKUP}"],
        ["harbour1", "3,100", "3,100", "0", MARKUP],
        ["mill1", "2,050", "750", "0", "faulted area only"],
    ]
    shades = [zone(page, millbrook, bus).get_attribute("class") for bus in ("harbour1", "mill1", "docks1", "hill1")]
    assert shades == ["zone h4", "zone h3", "zone uncertain", "zone idle"]
    assert cells(page.locator("#resources tbody tr").first)[:4] == ["line.tie_hospital", "1", "900", "900"]
    assert cells(page.locator("#limits tbody tr"))[:3] == [MARKUP, "1", "950"]
    assert page.locator("img").count() == 0


def test_a_line_leads_to_its_order_and_its_outcome_on_the_map(show, study, millbrook):
    page = show(write_study_report, study)
    page.get_by_label("Find a case").fill("Mill_Road")
    page.locator("#cases tbody tr:visible").click()
    order = page.locator(".order:visible")
    expect(order).to_contain_text("fault in mill1")
    expect(order).to_contain_text("Wait at least 40 s after step 3")
    expect(order).to_contain_text("120% load")
    assert order.locator("td.name").all_inner_texts() == [step.device for step in STEPS]
    expect(zone(page, millbrook, "mill1")).to_have_class("zone faulted")
    expect(page.locator('.mark[data-element="line.tie_hospital"]')).to_have_class("mark closed changed")

    page.get_by_role("button", name="Back").click()
    expect(page.locator('.mark[data-element="line.tie_hospital"]')).to_contain_class("open")
    zone(page, millbrook, "harbour1").dispatch_event("click")
    expect(order).to_contain_text("fault in harbour1")


def test_orders_print_one_to_a_page_or_alone(show, study):
    page = show(write_study_report, study)

    def printed_pages():
        return page.pdf(format="A4").count(b"/Type /Page\n")

    whole = printed_pages()
    page.get_by_role("link", name="mill1").click()
    assert printed_pages() == 1
    page.emulate_media(media="print")
    expect(page.locator(".order:visible")).to_contain_text("Done at")
    expect(page.locator("#overview")).to_be_hidden()
    assert whole >= 3


def test_reports_can_be_read_with_scripts_off(browser, millbrook, study, tmp_path):
    write_study_report(tmp_path / "study.html", millbrook, study)
    with tab(browser, java_script_enabled=False) as page:
        page.goto((tmp_path / "study.html").as_uri())
        expect(page.locator(".order:visible")).to_have_count(2)
        expect(page.locator(".viewer .zone.h4")).to_be_in_viewport()


def test_only_pairs_are_left_out_of_a_large_study_and_it_says_so(show, millbrook, monkeypatch):
    monkeypatch.setattr("gridmend.reports.study_report.MOST_PAIRS_LISTED", 3)
    monkeypatch.setattr("gridmend.reports.study_report.MOST_PAIRS_WITH_ORDERS", 2)
    pairs = [Case(zones=("mill1", other.name), faults=MILL.faults, plan=MILL) for other in millbrook.zones[:6]]
    single = Case(zones=("quay1",), faults=MILL.faults, plan=MILL)
    page = show(write_study_report, study_of(millbrook, [*pairs, single], depth=2))
    expect(page.locator("#left-out")).to_contain_text("lists 4 of 7 cases, and has the orders for 3")
    expect(page.get_by_role("link", name="quay1", exact=True)).to_be_visible()
