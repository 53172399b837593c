"""The simulator. It shares the model with the solvers, and none of their numerics.

``simulation`` makes a ``plan``, with the dates of a ``timetable``, and runs it on ``shocks``, a
``cohort`` of paths at a time and several in ``parallel``. ``importance`` adds large losses to some
paths, and each mean is an ``estimate``.

``closure`` finds the moment of ruin within a step. ``losses`` has the integrals over nu, and
``lookup`` tabulates those and a solution's hedge. ``loops`` is the arithmetic that numba speeds up.
``market`` is the game of finitely many insurers.
"""
