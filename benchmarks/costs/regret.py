"""The regret of a model is its default solve's time over that of the best solver that could be forced."""

import numpy as np

# A shorter solve than this many seconds is too brief for anyone to mind its regret.
NOTICED_SECONDS = 0.1


def regret_of(default, forced, limit):
    """Return the regret and the best solver. A solve without a verdict counts as the limit."""
    seconds = {name: timing.seconds for name, timing in forced.items() if timing.has_verdict}
    if not seconds:
        return 1.0, "none"
    best = min(seconds, key=seconds.get)
    return max((default.seconds if default.has_verdict else limit) / seconds[best], 1.0), best


def report(races, limit):
    """Print a line for each of the races, which map names to the results of `timing.race`, and then a summary."""
    regrets = []
    noticed = []
    for name, (default, forced) in races.items():
        regret, best = regret_of(default, forced, limit)
        regrets.append(regret)
        if default.seconds > NOTICED_SECONDS:
            noticed.append((regret, name))
        ending = "" if default.has_verdict else ", with no verdict"
        print(f"{name:44} {default.seconds:7.3f} s  regret {regret:6.2f}  {default.solver}{ending}; best {best}")
    print(f"Regret over {len(regrets)} models: {np.exp(np.mean(np.log(regrets))):.2f} in geometric mean.")
    if noticed:
        worst, name = max(noticed)
        print(f"The worst of a solve that takes over {NOTICED_SECONDS} s is {worst:.2f}, on {name}.")
