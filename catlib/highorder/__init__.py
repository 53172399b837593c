"""The default solver: high order in surplus, price and time, on the unbounded model.

Read it from the outside in. ``solver`` surveys, refines and audits. ``refinement`` solves at two
levels until their ``comparison`` is within the tolerance. One level is an ``approximation``: a
``layout`` of nodes (``elements``, ``controls``), the ``hamiltonian`` on it (with ``jump_operator``,
``features``, ``price`` and ``barrier``), and the time steps of ``scheme`` (with ``exponential``).
``game`` runs the mean field loop on each level. ``audit`` checks the survey against the model
itself. ``results`` is what the user gets, and ``advice`` what they are told if it falls short.

The unknown is W, the value less the surge value wherever that has a closed form. The words are:

- A *level* is a resolution, and also the solution at it. Its *layout* is its nodes and time steps.
- W lives on *nodes*. Coefficients live on *points*: the nodes, with both sides of each step.
- A *break* is where a method of the model needs a polynomial to end. It is *sharp* if the method
  has a kink or a *step* (a discontinuity) there, and else a *knot*. A *stretch* is the time between
  two breaks, and is cut into *time steps*.
- The *table* holds the Hamiltonian at each point for each of some hedges, and a *position* is a
  fractional index into those. The table is a *mix* of *features*, linear functions of W.
- The *usual* price and hedge are those at which the generator is integrated exactly.
- A *law* is a set of weights on the nodes that gives means over the insurers at one date. The
  *crowd* is the population's means over time.
- A *miss* is an error as a multiple of what is allowed, so that a miss of 1 just passes.
"""
