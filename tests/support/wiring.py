"""Small feeders with fuses, banks and normally dead zones."""

from tests.support.feeders import Feeder

POLES = ["line.tie1", "line.tie2", "line.tie3"]


def town():
    return Feeder().chain("a", 100, 500).chain("b", 100).tie("tie", "a2", "b1")


def fused_town():
    """a2 has a fused line with a second one beyond it, and a cutout. a3 has a fused transformer, and the tie."""
    feeder = Feeder().chain("a", 100, 200, 300).chain("b", 100).tie("tie", "a3", "b1")
    feeder.line("spur", "a2.1", "lane.1", phases=1).load("lane.1", 30)
    feeder.line("twig", "lane.1", "farm.1", phases=1).load("farm.1", 20)
    feeder.switch("cutout", "a2.2", "street.2", phases=1).load("street.2", 40)
    feeder.add(
        "new transformer.shop phases=1 windings=3 buses=[a3.3 shop.1.0 shop.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]",
        "new load.shop bus1=shop.1.2 phases=1 kv=0.24 kw=10",
    )
    fused = ("line.spur", "line.twig", "line.cutout", "transformer.shop")
    return feeder.add(*(f"new fuse.f{number} monitoredobj={name} ratedcurrent=65" for number, name in enumerate(fused)))


def bank():
    feeder = Feeder().chain("a", 100, 500).chain("b", 100)
    for phase in (1, 2, 3):
        feeder.tie(f"tie{phase}", f"a2.{phase}", f"b1.{phase}", phases=1)
    return feeder


def standby_unit():
    return Feeder().chain("a", 100, 500).tie("gen", "a2", "g").add("new generator.g bus1=g kv=12.47 kw=900 enabled=no")


def dead_link():
    return (
        Feeder()
        .chain("a", 100, 500)
        .chain("b", 100)
        .tie("tie1", "a2", "t1")
        .line("link", "t1", "t2")
        .tie("tie2", "t2", "b1")
    )
