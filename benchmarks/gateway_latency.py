"""From a grid reading sent to the setpoint that it caused, as a client of the broker sees them.

A second grid meter sends about ten readings a second, whose power is a serial number far below the main
meter's last digit. The agent records the sum that each cycle used, so each setpoint names its readings.
"""

import random
import time
from bisect import bisect_left
from datetime import datetime

from benchmarks.gateway_rig import SETPOINT, Rig, wait_for

_SERIAL_KW = 1e-8
_SERIALS = 100_000  # they stay below the watt that the main meter rounds to


def measure(rig: Rig, duration_s: float) -> tuple[list[float], list[float]]:
    """Seconds for the second meter, and for the main one, whose readings come amid all the sensors'."""
    rng, sent_s, started_s = random.Random(1), list[float](), time.time()
    while time.time() < started_s + duration_s:
        sent_s.append(time.time())
        rig.publish("scada/grid/probe", {"power_kw": len(sent_s) * _SERIAL_KW})
        time.sleep(rng.uniform(0.05, 0.15))
    ended_s = rig.wait(SETPOINT, bool, time.time())
    wait_for(lambda: rig.influxdb.query(f"SELECT grid_kw FROM power WHERE time > {int(ended_s * 1e9)}"))

    rows = rig.influxdb.query("SELECT grid_kw FROM power", epoch="u")
    used_kw = {row["time"] // 1000: row["grid_kw"] for row in rows}
    cycles = []  # when its setpoint was heard, the main meter's watts, and the serial number
    for heard_s, setpoint in rig.messages(SETPOINT, started_s):
        made_ms = round(datetime.fromisoformat(setpoint["ts"]).timestamp() * 1000)
        if made_ms in used_kw and heard_s <= ended_s:
            cycles.append((heard_s, *divmod(round(used_kw[made_ms] / _SERIAL_KW), _SERIALS)))

    # A reading that a newer one overtook is answered by the newer one's setpoint.
    serials = [serial for _, _, serial in cycles]
    probe_s = [cycles[bisect_left(serials, serial)][0] - at_s for serial, at_s in enumerate(sent_s, 1)]
    main_s = []
    for at_s, reading in rig.messages("scada/grid/main", started_s):
        if at_s < sent_s[-1] - 1:
            watts = round(reading["power_kw"] * 1000)
            answers_s = (heard_s for heard_s, used, _ in cycles if used == watts and heard_s >= at_s)
            main_s.append(next(answers_s, float("inf")) - at_s)
    return probe_s, main_s
