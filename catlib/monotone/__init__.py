"""The scheme of the paper: monotone, implicit and first order, on a bounded grid.

``grid`` has the nodes, and ``chain`` with ``catastrophes`` the rates between them. ``backward`` and
``forward`` sweep in NumPy and SciPy, for any model, and ``game`` loops over both. ``runtime`` hands
a large grid to ``compiled`` and its ``kernels``, which give the same numbers sooner.

A *sweep* is one run through the dates. A *control* is one of the grid's hedges, and a *policy* the
index of one at each node. A *flow* is the population's means, or its law, at every date.
"""
