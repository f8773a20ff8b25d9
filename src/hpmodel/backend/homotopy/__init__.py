"""The loop of Algorithm 1 and its parts: schedules, metrics, starts and the monitor."""
