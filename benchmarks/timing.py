"""Timing several actions so that a machine whose speed drifts favours none of them."""

import statistics
import time

ROUNDS = 5


def timed(action, clock=time.perf_counter):
    start = clock()
    result = action()
    return clock() - start, result


def median_seconds(actions, budget, clock=time.perf_counter):
    """Each action's median time. They take turns, each until it has had `budget` seconds and one call."""
    seconds = {label: [] for label in actions}
    spent = dict.fromkeys(actions, 0.0)
    for turn in range(1, ROUNDS + 1):
        for label, action in actions.items():
            while spent[label] < budget * turn / ROUNDS:
                seconds[label].append(timed(action, clock)[0])
                spent[label] += seconds[label][-1]
    return {label: statistics.median(times) for label, times in seconds.items()}
