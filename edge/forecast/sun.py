"""The sun's geometry, which carries earlier days' PV output over to the season of a later one."""

import numpy as np

from edge.forecast.clock import DAY
from edge.timebase.series import DAY_S, Floats, Ints

_YEAR_DAYS = 365.2422


def clear_sky(days: Ints, latitude: float, longitude: float, utc_offset_s: int) -> Floats:
    """Rough clear-sky output, 0 to 1, of a slightly tilted array: a row a day, a column a quarter-hour."""
    # Low-precision solar coordinates, good to a few hundredths of a degree.
    since_j2000 = days[:, None] - 10957.0
    anomaly = np.radians(357.528 + 0.9856003 * since_j2000)
    mean_longitude = np.radians(280.460 + 360 / _YEAR_DAYS * since_j2000)
    ecliptic = mean_longitude + np.radians(1.915) * np.sin(anomaly)
    declination = np.arcsin(np.sin(np.radians(23.44)) * np.sin(ecliptic))
    equation_of_time = np.radians(2.466 * np.sin(2 * ecliptic) - 1.915 * np.sin(anomaly))
    day_fraction = (np.arange(DAY) + 0.5) / DAY - utc_offset_s / DAY_S
    hour_angle = 2 * np.pi * (day_fraction - 0.5) + np.radians(longitude) + equation_of_time
    phi = np.radians(latitude)
    height = np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.cos(hour_angle)
    output: Floats = np.maximum(height, 0.0)
    return output
