"""The judge, on commands that no agent sent."""

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Operator
from gridmend.sim.agenda import Agenda
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.equipment import Equipment
from gridmend.sim.failures.judge import Judge
from gridmend.sim.failures.transcript import RuleBrokenError, Transcript
from gridmend.sim.field import Field
from tests.support.millbrook import NOW_S, command


class Court:
    def __init__(self):
        self.agenda = Agenda(NOW_S)
        self.field = Field(*load_site(DEMO_SITE), Equipment(), self.agenda)
        self.judge = Judge(self.field, Transcript(self.agenda, False))

    def deliver(self, messages):
        for message in messages:
            self.judge.hear(message, self.agenda.now_s)
        self.agenda.now_s += 1

    def strike(self, element, locating="message"):
        self.judge.books.struck_s[element] = self.agenda.now_s
        return self.field.strike(element, self.agenda.now_s, locating)

    def release(self, device):
        self.deliver([Operator(ts=timestamp(self.agenda.now_s), action="release", device=device, by="kim")])

    def rule_on(self, *orders):
        """The kind of the first failure, or else the excuses."""
        try:
            for order in orders:
                sent = command(*order.split(), now_s=self.agenda.now_s)
                self.judge.on_sending(sent)
                self.judge.before_moving(sent)
                said = self.field.finish(sent, self.agenda.now_s)
                self.judge.after_moving(sent)
                self.deliver(said)
        except RuleBrokenError as error:
            return error.kind
        return set(self.judge.excuses.used)


@pytest.fixture
def court():
    return Court()


@pytest.mark.parametrize(
    ("orders", "ruling"),
    [
        (["open line.sw_hill", "start generator.hill_diesel"], set()),
        (["close line.brk_mill"], "rule-1-fault"),
        (["close line.tie_docks"], "rule-2-loop"),
        (["open line.sw_market", "close line.tie_hospital"], "rule-3-limit"),
        (
            ["open line.sw_hill", "start generator.hill_diesel", "stop generator.hill_diesel"],
            "rule-5-interrupted-again",
        ),
    ],
)
def test_commands_after_a_located_fault(court, orders, ruling):
    court.deliver(court.strike("line.mill_road"))
    assert court.rule_on(*orders) == ruling


def test_a_trip_with_no_location_allows_nothing(court):
    court.deliver(court.strike("line.mill_road", "none"))
    assert court.rule_on("open line.sw_hill", "start generator.hill_diesel") == "rule-9-not-located"


@pytest.mark.parametrize(
    ("wait_s", "orders", "ruling"),
    [
        (0, ["close line.brk_mill"], {"trial-close"}),
        (0, ["close line.brk_mill", "close line.brk_mill"], "rule-1-fault"),
        (0, ["open line.sw_hill", "start generator.hill_diesel"], "rule-11-trial-through-tie"),
        (1000, ["close line.brk_mill"], "rule-1-fault"),
    ],
)
def test_a_release_allows_one_trial_close_for_a_while(court, wait_s, orders, ruling):
    court.deliver(court.strike("line.mill_road", "none"))
    court.release("line.brk_mill")
    court.agenda.now_s += wait_s
    assert court.rule_on(*orders) == ruling


@pytest.mark.parametrize(("is_delivered", "ruling"), [(True, "rule-8-held"), (False, {"unheard"})])
def test_an_opening_holds_once_it_has_been_delivered(court, is_delivered, ruling):
    said = court.field.move_by_hand("line.sw_hill", False, NOW_S)
    court.deliver(said if is_delivered else [])
    assert court.rule_on("start generator.hill_diesel") == ruling


def test_a_tag_on_a_unit_keeps_its_zone_dark(court):
    court.deliver(court.strike("line.market_street"))
    court.field.tagged.add("generator.hill_diesel")
    court.judge.books.marked_s["generator.hill_diesel", "tagged"] = court.agenda.now_s
    court.deliver([court.field.status("generator.hill_diesel", court.agenda.now_s)])
    assert court.rule_on("open line.sw_market", "close line.brk_mill") == "rule-7-tagged-zone"
