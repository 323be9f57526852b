"""A small made-up history for the 14-bus grid, in which weather explains the output."""

import numpy as np
import pandas as pd

from lapso_torch.grid import load_grid


def mixed_grid():
    """The 14-bus grid with wind in place of its second solar plant."""
    return load_grid("ieee14").with_renewables(kind=["solar", "wind", "solar", "solar"], profile="")


def history(days=20, start="2024-03-01", seed=0):
    rng = np.random.default_rng(seed)
    time = pd.date_range(start, periods=24 * days, freq="h", name="time")
    hour = time.hour.to_numpy()
    cloud, breeze = rng.uniform(0, 1, (2, len(time)))
    sun = np.maximum(0, np.sin(np.pi * (hour - 6) / 12)).round(6)
    columns = {
        "load": 300 + 60 * np.sin(np.pi * (hour - 9) / 12) + rng.normal(0, 8, len(time)),
        "solar": 140 * sun * np.clip(1 - 0.6 * cloud + rng.normal(0, 0.12, len(time)), 0, 1),
        "wind": np.clip(25 * breeze + rng.normal(0, 3, len(time)), 0, 30),
        "cloud": cloud,
        "wind_speed": 12 * breeze,
    }
    return pd.DataFrame(columns, index=time).round(3)
