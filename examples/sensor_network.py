"""A network of stations has an outage, spikes, a stuck sensor and a new station.

The harbour is a member too, so it names its own summary, and is served the other stations' subspaces alone.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import subspan

random = np.random.default_rng(0)
times = pd.date_range("2025-03-01", periods=14 * 24, freq="h", name="time")
daylight = np.sin(2 * np.pi * (times.hour.to_numpy() - 9) / 24)
warmth, smog = lfilter([0.3], [1, -0.95], random.normal(size=(2, len(times))))  # the region's weather


def readings():
    """Invented. Each station feels the weather in its own measure."""
    warm, dirty = random.uniform(0.8, 1.2, 2)[:, None] * [warmth + daylight, smog]
    means = {
        "temperature": 9 + 3 * warm,
        "humidity": 70 - 7 * warm,
        "dew point": 4 + 1.5 * warm,
        "NO2": 60 + 14 * dirty,
        "PM10": 45 + 11 * dirty,
        "CO": 900 + 170 * dirty,
    }
    return pd.DataFrame({name: random.normal(mean, mean.std() / 8) for name, mean in means.items()}, times)


stations = {name: readings() for name in ("north", "south", "east", "west", "harbour")}
truth, outage = stations["harbour"].copy(), slice("2025-03-08", "2025-03-09")
stations["harbour"].loc[outage] = np.nan
stations["harbour"].iloc[[30, 95, 250], 0] += 25  # The thermometer has three spikes.
stations["harbour"].iloc[270:310, 4] = truth["PM10"].iloc[270]  # The dust sensor sticks for 40 hours.

with warnings.catch_warnings(record=True, action="always") as notes:
    summaries = {name: subspan.summarize(frame) for name, frame in stations.items()}
print(*(note.message for note in notes))
helped = subspan.complete(
    stations["harbour"], subspan.integrate(summaries), own=summaries["harbour"], repair=True
)
print(helped.report.verdict)

for name, result in {"alone": subspan.complete(stations["harbour"]), "with the network": helped}.items():
    errors = (result.filled - truth).loc[outage, "NO2"]
    print(f"RMSE of NO2 in the outage, {name}: {np.sqrt(np.mean(errors**2)):.1f}")
for flag in ("outlier", "stuck"):
    is_flagged = helped.flags == flag
    worst = (helped.filled - truth)[is_flagged].abs().max().max()
    print(f"{is_flagged.sum().sum()} readings were flagged as {flag}, and repaired to within {worst:.1f}")
helped.plot().savefig("sensor_network.png")

# The airport opened four days ago. In one panel with the others, its earlier days are estimated from theirs.
airport = readings()
panel = pd.concat({**stations, "airport": airport["2025-03-11":].reindex(times)}, names=["station"])
errors = (subspan.complete(panel).filled.loc["airport"] - airport).loc[:"2025-03-10", "NO2"]
print(f"The new station's NO2 before it opened has an error of {np.sqrt(np.mean(errors**2)):.1f}")
