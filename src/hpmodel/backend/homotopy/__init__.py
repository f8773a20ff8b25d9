"""The homotopy loop and its parts: schedules, metrics, starts and the monitor. Start with `loop`.

Throughout this package, algorithms, theorems and sections are those of Tran-Dinh, Liang and Toh, "A New Homotopy
Proximal Variable-Metric Framework for Composite Convex Minimization". docs/method.md lists where we depart from it.
"""
