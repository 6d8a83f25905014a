import pytest

from gridmend.check.examine import check_site
from gridmend.check.starter import starter_site
from tests.support.two_feeders import BASES, MASTER, write_site

REGULATOR = """\
New Line.in bus1=b2 bus2=r1 switch=yes emergamps=600
New Transformer.reg buses=[r1 r2] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 ptratio=60
New Line.out bus1=r2 bus2=b3 switch=yes emergamps=600
New Load.b3 bus1=b3 kv=12.47 kw=100
"""
TIE = "New Line.odd switch=yes emergamps=600"
BYPASS = f"{REGULATOR}{TIE} bus1=b2 bus2=b3 enabled=no"
JUMPER = f"New Line.two phases=2 bus1=b2.1.3 bus2=c.1.3 emergamps=600\n{TIE} phases=1 bus1=b2.2 bus2=c.2"
LINK = f"{TIE} bus1=a2 bus2=t enabled=no\nNew Line.other switch=yes emergamps=600 bus1=t bus2=b2 enabled=no"
POLE = "New Line.pole switch=yes emergamps=600 phases=1 bus1=b2.1 bus2=c.1\nNew Load.c bus1=c.1 phases=1 kv=7.2 kw=5"


def site_with(folder, text, settings=""):
    return write_site(folder, MASTER.replace(BASES, f"{text}\n{BASES}"), settings)


@pytest.mark.parametrize(
    ("text", "code", "subject"),
    [
        (f"{TIE} bus1=a2.1.2.3 bus2=b2.4.5.6", "spare-nodes", "line.odd"),
        (f"{TIE} bus1=a2.11.12.13 bus2=b2.1.2.3", "spare-nodes", "line.odd"),
        (f"{POLE}\n{TIE} phases=1 bus1=a2.2 bus2=c.2 enabled=no", "spare-nodes", "line.odd"),
        (f"{TIE} bus1=a2 bus2=x enabled=no", "tie-to-nowhere", "line.odd"),
        (f"{TIE} bus1=x bus2=a2 enabled=no\nNew Line.on bus1=x bus2=y linecode=main", "tie-to-nowhere", "line.odd"),
        (f"{TIE} bus1=a2.1.2.3 bus2=b2.2.1.3 enabled=no", "tie-phasing", "line.odd"),
        (f"New Vsource.b bus1=c basekv=12.47 angle=30\n{TIE} bus1=a2 bus2=c enabled=no", "tie-phasing", "line.odd"),
        (f"{POLE}\n{TIE} phases=1 bus1=b2.2 bus2=c.2 enabled=no", "open-pole", "line.odd"),
        (LINK, "dead-link", "line.odd"),
        (BYPASS, "bypass", "line.odd"),
        (JUMPER, "bypass", "line.odd"),
        (REGULATOR.replace(" kvas=[5000 5000]", ""), "default-rating", "transformer.reg"),
        (f"{POLE}\nNew Line.wide bus1=c bus2=d linecode=main", "floating-node", "c.2"),
    ],
)
def test_what_is_odd_is_named(tmp_path, text, code, subject):
    problems = check_site(site_with(tmp_path, text)).problems
    assert (code, subject, "warning") in [(problem.code, problem.object, problem.severity) for problem in problems]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (REGULATOR.replace("5000", "1000"), ""),
        (LINK, '[devices]\nmay_energise = ["line.odd"]'),
        ("New Line.n phases=1 bus1=a2.4 bus2=a4.4 emergamps=99\nNew Reactor.e phases=1 bus1=a2.4 r=5 x=0", ""),
        ("New Fuse.f MonitoredObj=Line.a34 RatedCurrent=100", ""),
    ],
)
def test_what_is_sound_is_not(tmp_path, text, settings):
    assert [it for it in check_site(site_with(tmp_path, text, settings)).problems if it.severity != "note"] == []


@pytest.mark.parametrize(
    "text", [BYPASS, JUMPER, f"{TIE} bus1=b2 bus2=c\nNew Fuse.f MonitoredObj=Line.odd RatedCurrent=99"]
)
def test_init_offers_no_bypass_jumper_or_fuse_as_remote(tmp_path, text):
    listed = [
        line.split()[0] for line in starter_site(site_with(tmp_path, text).with_name("Master.dss")).splitlines() if line
    ]
    assert '"line.tie",' in listed
    assert '"line.odd",' not in listed
