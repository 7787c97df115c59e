"""A table of flights whose three groups are easy to put into words."""

import numpy as np
import pyarrow as pa

OUTLYING_DISTANCE = 987654.321 / 100


def trips(n_rows=30_000):
    """Group 2 flies far, mostly from JFK, and mostly lacks its delay.

    One row has an outlying distance, and one alone has the owner "Ada".
    """
    random = np.random.default_rng(0)
    group = np.arange(n_rows) % 3
    distance = np.round(random.normal(np.array([300, 300, 2500])[group], 50), 3)
    distance[7] = OUTLYING_DISTANCE
    delay = random.normal(np.array([0, 90, 45])[group], 5)
    lacks_delay = (group == 2) & (random.random(n_rows) < 0.7)
    is_from_jfk = (group == 2) & (random.random(n_rows) < 0.9)
    return pa.table(
        {
            "distance": distance,
            "hours": distance / 500,
            "delay": pa.array(delay, mask=lacks_delay),
            "origin": np.where(is_from_jfk, "JFK", random.choice(["EWR", "LGA"], n_rows)),
            "owner": np.where(np.arange(n_rows) == 11, "Ada", "airline"),
        }
    )
