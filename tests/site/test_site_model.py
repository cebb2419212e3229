import pytest
from pydantic import ValidationError

from tests.support import PAPER, make_site

BUSES = [{"id": "a", "load_share": 1}, {"id": "b"}]
LINE = {"from_bus": "a", "to_bus": "b"}


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"battery": {"soc_soft": [0.05, 0.8]}}, "inside soc_hard"),
        ({"battery": {"day_ahead_margin": 0.4}}, "leaves nothing"),
        ({"battery": {"initial_soc": 0.95}}, "initial_soc"),
        ({"battery": {"id": "a/b"}}, "pattern"),
        ({"battery": PAPER["battery"] * 2}, "have the id 'ess1'"),
        ({"site": {"timezone": "Mars/Olympus"}}, "unknown time zone"),
        ({"site": {"holidays": "XX"}}, "no holidays"),
        ({"site": {"latitude": 3}}, "both latitude and longitude"),
        ({"bus": BUSES}, "no \\[\\[line\\]\\] joins"),
        ({"bus": BUSES, "line": [LINE, LINE]}, "closes a loop"),
        ({"bus": [{"id": "a", "load_share": 0.5}]}, "adds up to 0.5"),
        ({"pv": {"bus": "roof"}}, "no \\[\\[bus\\]\\] with the id 'roof'"),
    ],
)
def test_an_impossible_site_is_refused_with_the_cause(sections, cause):
    with pytest.raises(ValidationError, match=cause):
        make_site(**sections)
