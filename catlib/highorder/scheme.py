"""The equation for W = V - V_surge in time to go, and its adjoint, on one layout::

    dW/dtau = (A_x + A_y) W + source(tau, x) + min over u of H(u) W

The stiff linear part and the source are integrated exactly, with one matrix exponential for each
axis. The minimum is stepped by a fourth-order exponential Runge-Kutta method: an integrating factor
in x, and exponential time differencing in y, where fast reversion would spoil an integrating
factor. The two combine because A_x and A_y commute. Arrays are indexed [y, x].
"""

import dataclasses
import math

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.linalg import expm

from ..arrays import Array
from ..model import Model
from .controls import Controls
from .elements import Elements
from .jump_operator import jump_matrices
from .layout import Layout


@dataclasses.dataclass(frozen=True)
class Pass:
    """W at the scheme's ``times``, and the control positions of each Runge-Kutta stage."""

    values: Array
    positions: Array


class Scheme:
    """The matrices of one level. ``fixed`` holds the hedge at a constant."""

    def __init__(self, model: Model, layout: Layout, fixed: float | None = None) -> None:
        self.model, self.layout = model, layout
        self.mesh = Elements(layout.edges, layout.degree)
        self.controls = Controls(model, layout.control_step, fixed)
        self.x = self.mesh.nodes
        self.steps = layout.steps[::-1]
        self.times = np.append(0.0, np.cumsum(self.steps))
        self.times[-1] = model.horizon

        # One polynomial in y is unstable when Y reverts slowly; a spline is local, and is not.
        self.y = np.linspace(*layout.y_domain, layout.y_nodes)
        # Where diffusion outruns the drift at the ends, natural ends keep errors from growing.
        pull = model.kappa * np.abs(self.y[[0, -1]] - model.theta).min() * (self.y[1] - self.y[0])
        natural = [(order, np.zeros(self.y.size)) for order in (4, 5, 6)]
        ends = (natural, natural) if pull < model.sigma_i**2 / 2 else None
        self.y_interpolation = make_interp_spline(self.y, np.eye(self.y.size), k=7, bc_type=ends)
        along_y = model.kappa * (model.theta - self.y)[:, None] * self.y_interpolation(self.y, 1)
        along_y += model.sigma_i**2 / 2 * self.y_interpolation(self.y, 2)
        self._in_y = {h: _exponential_weights(along_y, h) for h in set(self.steps)}
        self._in_x = self._half_steps(self._surplus_operators())

    def _surplus_operators(self) -> Array:
        """Set up the Hamiltonian's two matrix products, and return the linear part in x."""
        model, x, u = self.model, self.x, self.controls.values
        slope, bend = self.mesh.derivatives()
        if model.r * x[0] + model.premium < 0:  # values flow in from the left: continue the power
            slope[0] = 0.0
            slope[0, 0] = model.growth / (x[0] - model.x_crit)
        if model.r * x[-1] + model.premium > 0:  # and from the right, where W is flat
            slope[-1] = 0.0
        bend[0] = 0.0

        # J(s) / s^2 is smooth and of one size in log s, so a few scales stand for all (y, u).
        scale = np.exp(self.y)[:, None] * model.retention(u)
        high = math.log(max(scale.max(), math.exp(self.y[-1] - 1)))
        low = min(math.log(max(scale.min(), math.exp(self.y[0] - 7))), high - 1)
        logs = np.linspace(low, high, max(6, 1 + math.ceil((high - low) / self.layout.scale_step)))
        cardinal = make_interp_spline(logs, np.diag(np.exp(-2 * logs)), k=5)

        def mixture(s: Array) -> Array:
            return cardinal(np.log(np.maximum(s, math.exp(low)))) * s[..., None] ** 2

        jumps = jump_matrices(model, self.mesh, slope, np.exp(logs))
        # A typical jump operator joins the linear part, which leaves less to step explicitly.
        typical = mixture(math.exp(model.theta) * model.retention(u[u.size // 3 :][:1]))[0]
        self._cost = model.hedging_cost(u)
        gain = model.loss_income(self.y[:, None], u) - model.jumps.moment(1) * scale - self._cost
        mix = np.concatenate([mixture(scale) - typical, gain[..., None]], axis=2)
        self._mix = mix.transpose(0, 2, 1).copy()
        self._features = np.concatenate([jumps, slope[None]]).T.reshape(x.size, -1)
        linear = (model.r * x + model.premium)[:, None] * slope + model.sigma_x**2 / 2 * bend
        return linear + np.tensordot(typical, jumps, 1) - model.delta * np.eye(x.size)

    def _half_steps(self, along_x: Array) -> dict[float, tuple[Array, Array]]:
        """Half-step propagators in x. Five more states carry a constant and a cubic source."""
        model, n = self.model, self.x.size
        shortfall = model.shortfall(self.x)
        wide = np.zeros((n + 5, n + 5))
        wide[:n, :n] = along_x
        wide[:n, n], wide[:n, n + 1] = shortfall**model.q * model.omega, shortfall
        wide[n + 1 : n + 4, n + 2 :] = np.eye(3)
        # W spans many orders of magnitude; scaling keeps the error relative at every node.
        size = np.append((1 + shortfall) ** model.growth, np.ones(5))
        step, propagators = self.steps.min(), {}
        scaled = expm(step / 2 * wide * size / size[:, None])
        while step <= self.steps.max():
            scaled[np.abs(scaled) < 1e-100] = 0.0  # subnormal numbers are slow
            plain = (scaled / size * size[:, None])[:n].T.copy()
            propagators[step] = plain[:n], plain[n:]
            step, scaled = 2 * step, scaled @ scaled
        return propagators

    def hamiltonian(self, w: Array) -> Array:
        """The part of the equation that the hedge moves, indexed [y, x, control]."""
        table = (w @ self._features).reshape(*w.shape, -1) @ self._mix
        table += self._cost
        return table

    def backward(self, weak: Array | None = None, policy: Pass | None = None) -> Pass:
        """Solve from the horizon, against the moment ``weak`` = M_S at ``times`` if given.

        With a ``policy`` its controls are evaluated instead of the best ones.
        """
        model, count, shape = self.model, self.steps.size, (self.y.size, self.x.size)
        weak = np.zeros(count + 1) if weak is None else weak
        values, positions = np.empty((count + 1, *shape)), np.empty((count, 4, math.prod(shape)))
        shortfall = model.shortfall(self.x)
        values[-1] = (
            model.terminal_omega * shortfall + model.terminal_gamma_s * weak[-1]
        ) * shortfall

        near = np.count_nonzero(shortfall) - 2 * self.mesh.degree

        # The source's derivatives in time to go, at the late end and the middle of each step.
        c3, c2, c1, c0 = model.gamma_s * CubicSpline(self.times, weak).c
        s = np.array([self.steps, self.steps / 2])
        cubic = (
            c0 + s * (c1 + s * (c2 + s * c3)),
            -c1 - s * (2 * c2 + 3 * s * c3),
            2 * c2 + 6 * s * c3,
        )
        sources = np.stack(np.broadcast_arrays(1.0, *cubic, -6 * c3), axis=-1)

        def rate(w: Array, n: int, stage: int) -> Array:
            table = self.hamiltonian(w).reshape(w.size, -1)
            if policy is None:
                least, positions[n, stage] = self.controls.minimise(table)
                return least.reshape(shape)
            flat, weights = self.controls.weights(policy.positions[n, stage])
            return (weights * table.take(flat)).sum(0).reshape(shape)

        for n in reversed(range(count)):
            h, w = self.steps[n], values[n + 1]
            (e, q, f1, f2, f3), (in_x, from_source) = self._in_y[h], self._in_x[h]
            first, second = sources[:, n] @ from_source
            half = e @ w @ in_x + first
            k1 = rate(w, n, 0) @ in_x
            a = half + q @ k1
            k2 = rate(a, n, 1)
            k3 = rate(half + q @ k2, n, 2)
            k4 = rate((e @ a + q @ (2 * k3 - k1)) @ in_x + second, n, 3)
            values[n] = (e @ half + f1 @ k1 + f2 @ (k2 + k3)) @ in_x + second + f3 @ k4
            if not values[n].min() >= -0.01 * values[n][:, near:].max() - 1e-8:
                raise FloatingPointError("the time step is unstable: a cost has gone negative")
        return Pass(values, positions if policy is None else policy.positions)

    def forward(self, policy: Pass) -> Array:
        """Weights on the nodes that give population means at ``times``, under ``policy``.

        Each step is the exact transpose of a backward step. The weights may be negative: they are a
        quadrature rule for the law of the state, not the law itself.
        """
        shape = self.y.size, self.x.size
        laws = np.empty((self.times.size, *shape))
        laws[0] = self.initial_weights()

        def rate(m: Array, n: int, stage: int) -> Array:
            flat, weights = self.controls.weights(policy.positions[n, stage])
            table = np.zeros((*shape, self.controls.count))
            table.put(flat, weights * m.ravel())
            return (table @ self._mix.transpose(0, 2, 1)).reshape(shape[0], -1) @ self._features.T

        for n, h in enumerate(self.steps):
            (e, q, f1, f2, f3), in_x = (m.T for m in self._in_y[h]), self._in_x[h][0].T
            half = laws[n] @ in_x
            c = rate(f3 @ laws[n], n, 3) @ in_x
            b = rate(f2 @ half + 2 * q @ c, n, 2)
            a = rate(f2 @ half + q @ b, n, 1) + e @ c
            law = e @ (e @ half + a + b) @ in_x + rate((f1 @ half + q @ (a - c)) @ in_x, n, 0)
            laws[n + 1] = law * math.exp(self.model.delta * h)
        return laws

    def initial_weights(self) -> Array:
        """The weights that average a function over the initial law."""
        model = self.model
        v, w = hermite_e.hermegauss(8)
        in_y = w @ self.y_interpolation(model.y0 + model.y0_sd * v) / w.sum()
        cuts = np.arange(-8.0, 9.0)
        if model.x0_sd:
            cuts = np.union1d(cuts, np.clip((self.mesh.edges - model.x0) / model.x0_sd, -8, 8))
        v, w = legendre.leggauss(self.mesh.degree + 3)
        half = np.diff(cuts)[:, None] / 2
        score = (cuts[:-1, None] + half * (v + 1)).ravel()
        w = (half * w).ravel() * np.exp(-(score**2) / 2)
        return np.outer(in_y, w @ self.mesh.interpolation(model.x0 + model.x0_sd * score) / w.sum())


def _exponential_weights(matrix: Array, h: float) -> tuple[Array, ...]:
    """The half-step propagator, its integral, and the three weights of a full step.

    They are the phi functions of ``h matrix``, read off the exponential of a block matrix.
    """
    n = len(matrix)
    wide = np.eye(4 * n, k=n)
    wide[:n, :n] = h * matrix
    half = expm(wide / 2)
    _, p1, p2, p3 = np.hsplit(h * half[:n] @ half, 4)
    return half[:n, :n], h * half[:n, n : 2 * n], p1 - 3 * p2 + 4 * p3, 2 * p2 - 4 * p3, 4 * p3 - p2
