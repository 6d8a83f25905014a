import math

import pytest

from gridmend.grid.site import ColdLoad


@pytest.mark.parametrize(
    ("dark_s", "since_s", "factor"),
    [(0, 0, 1.0), (900, 0, 1.5), (1800, 300, 2.0), (7200, 0, 2.0), (1800, 1200, 1 + 1 / math.e), (1800, 1e7, 1.0)],
)
def test_the_default_curve(dark_s, since_s, factor):
    assert ColdLoad().factor(dark_s, since_s) == pytest.approx(factor)


def test_without_a_build_up_any_outage_gives_the_whole_peak():
    assert ColdLoad(peak=2.5, settled=1.1, full_after_s=0).factor(0) == 2.5
