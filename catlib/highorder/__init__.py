"""The default solver: high order in surplus, price and time, on the unbounded model.

Read it from the outside in. ``solver`` surveys, refines and audits. ``refinement`` solves at two
levels until their ``comparison`` is within the tolerance. One level is an ``approximation``: a
``layout`` of nodes (``elements``, ``controls``), the ``hamiltonian`` on it (with ``jump_operator``,
``features``, ``price`` and ``barrier``), and the time steps of ``scheme`` (with ``exponential``).
``audit`` checks the survey against the model itself. ``results`` is what the user gets.

The words are these. A *level* is a resolution, and a *layout* its nodes. The *table* holds the
Hamiltonian at each node for each of some hedges, and a *position* is a fractional index into those.
A *stretch* is a time between two breaks. The *crowd* is the population's means over time.
"""
