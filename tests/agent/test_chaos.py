import pytest

from benchmarks.chaos import chaos
from brokers.influxd import influxd_available
from tests.brokers.wire import needs_mosquitto


@needs_mosquitto
@pytest.mark.skipif(not influxd_available(), reason="needs InfluxDB 1.x")
def test_every_acknowledged_reading_is_in_influxdb_once_after_kills(tmp_path):
    outcome = chaos(tmp_path, kills=4)
    assert set(outcome.kills) == {"agent", "influxdb"}
    assert outcome.sent > 500
    assert (outcome.missing, outcome.doubled) == (0, 0)
