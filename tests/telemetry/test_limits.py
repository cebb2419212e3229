from edge.telemetry.limits import Allowance, Limiter
from edge.telemetry.topics import READING_KINDS, Channel, Route
from tests.support import make_site

SMALL = Allowance(devices=10, device_per_s=2, device_burst=5, total_per_s=8, total_burst=20)


def make_limiter():
    return Limiter(make_site(sensor=[{"id": "named"}]), {Channel.P_SENSOR: SMALL})


def passed(limiter, device, now_s, count=1, channel=Channel.P_SENSOR):
    route = Route(channel, device, READING_KINDS[channel])
    return sum(limiter.refusal(route, now_s) is None for _ in range(count))


def test_a_noisy_sensor_is_held_to_its_rate_and_costs_its_neighbour_nothing():
    limiter = make_limiter()
    counts = [(passed(limiter, "noisy", now_s, 100), passed(limiter, "quiet", now_s)) for now_s in range(10)]
    assert counts == [(5, 1)] + [(2, 1)] * 9
    assert limiter.dropped == {"device_rate": 1000 - 23}


def test_a_flood_of_sensors_never_crowds_out_scada():
    limiter = make_limiter()
    assert sum(passed(limiter, f"s{n}", 0, 5) for n in range(100)) == 20
    assert limiter.dropped == {"total_rate": 30, "too_many_devices": 450}
    assert passed(limiter, "main", 0, channel=Channel.GRID) == 1


def test_named_devices_always_have_a_place_and_silent_ones_give_theirs_up():
    limiter = make_limiter()
    for n in range(10):
        passed(limiter, f"s{n}", 0)
    assert (passed(limiter, "new", 1), passed(limiter, "named", 1), passed(limiter, "new", 700)) == (0, 1, 1)


def test_the_brokers_backlog_passes_once():
    limiter = make_limiter()
    limiter.expect_backlog(0, messages=1000)
    assert passed(limiter, "a", 1, 2000) == 1005
    limiter.expect_backlog(1, messages=1000)
    assert passed(limiter, "a", 1000, 2000) == 5


def test_a_clock_that_steps_back_blocks_nothing():
    limiter = make_limiter()
    passed(limiter, "a", 1000, 5)
    assert [passed(limiter, "a", now_s) for now_s in range(3)] == [0, 1, 1]
