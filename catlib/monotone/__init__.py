"""The scheme of the paper: monotone, implicit and first order, on a bounded grid.

Begin with ``chain``, which turns the model into rates between the nodes of a ``grid``, and with
``backward``, which finds the best hedge by policy iteration. ``forward`` moves the population, and
``game`` hands both to the mean field loop.

The other files only save time and memory. ``catastrophes`` stores the jumps, and ``step`` does the
linear algebra of one date. ``runtime`` hands a large grid to ``compiled`` and its ``kernels``,
which give the same numbers sooner.

A *sweep* is one run through the dates. A *control* is one of the grid's hedges, and a *policy* the
index of one at each node. A *flow* is the population's means, or its law, at every date.
"""
