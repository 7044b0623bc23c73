"""One problem with a known solution, as an objective, as equations, as a fit and with constraints.

In the natural variables z = (x - offset) / units - centre, with w = Q z, the solution is z = 0:

    residual     w + 0.3 sin w
    fit          that, and one more residual, 1 + 0.1 z'z
    objective    1 + sum(sqrt(1 + w^2) - 1 + 0.1 w^2)
    constraints  c[0] = z[0] + 0.1 z[1]^2 = 0 and c[1] = 50 - z'z >= 0; c[0] is added to f
"""

import time
from dataclasses import dataclass, field

import numpy as np

N = 3


@dataclass
class Planted:
    seed: int = 0
    decades: float = 0  # by which the units of x, of f and of each equation vary
    offset: float = 0  # of x, in its units
    precision: type = float
    edge: float = np.inf  # the functions are NaN where z[0] is beyond it
    wrong: bool = False  # the derivatives have the wrong sign
    pause: float = 0
    raises_after: float = np.inf  # calls
    recordable: bool = False  # it then converts nothing, and keeps only real points
    points: list = field(default_factory=list)  # of all functions
    calls: int = 0  # of the objective or the residual

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.Q = np.linalg.qr(rng.normal(size=(N, N)))[0] * np.geomspace(1, 3, N)
        self.units, self.weights = 10 ** (self.decades * rng.uniform(-1, 1, (2, N)))
        self.centre = rng.uniform(1, 2, N)
        self.solution = self.x_at(0)
        self.x0 = self.x_at(rng.uniform(0.3, 0.8, N) * [-1, 1, -1])

    def x_at(self, z):
        return (self.offset + self.centre + z) * self.units

    def z_at(self, x):
        return x / self.units - self.offset - self.centre

    def error(self, x):
        return np.abs(self.z_at(x)).max()

    def _enter(self, x, counted):
        if type(x) is np.ndarray:
            self.points.append(x.copy())
        if self.recordable:
            return np.where(self.z_at(x)[0] > self.edge, np.nan, self.z_at(x))
        if counted:
            self.calls += 1
            time.sleep(self.pause) if self.pause else None
            if self.calls > self.raises_after:
                raise KeyError("from the user")
        z = self.z_at(np.asarray(x, self.precision).astype(float))
        return z * np.nan if z[0] > self.edge else z

    def _leave(self, values, derivatives):
        derivatives = derivatives / self.units * (-1 if self.wrong else 1)
        if self.recordable:
            return values, derivatives
        return np.asarray(values, self.precision), np.asarray(derivatives, self.precision)

    def residual(self, x, counted=True):
        w = self.Q @ self._enter(x, counted)
        J = (self.weights * (1 + 0.3 * np.cos(w)))[:, None] * self.Q
        return self._leave(self.weights * (w + 0.3 * np.sin(w)), J)

    def fit(self, x, counted=True):
        w = self.Q @ (z := self._enter(x, counted))
        J = np.vstack([(1 + 0.3 * np.cos(w))[:, None] * self.Q, 0.2 * z])
        r = np.r_[w + 0.3 * np.sin(w), 1 + 0.1 * z @ z]
        return self._leave(self.weights[0] * r, self.weights[0] * J)

    def objective(self, x, counted=True, multiplier=0):
        z = self._enter(x, counted)
        w, root = self.Q @ z, np.hypot(1, self.Q @ z)
        f = 1 + np.sum(root - 1 + 0.1 * w**2) + multiplier * (z[0] + 0.1 * z[1] ** 2)
        g = self.Q.T @ (w / root + 0.2 * w) + multiplier * np.array([1, 0.2 * z[1], 0])
        return self._leave(self.weights[0] * f, self.weights[0] * g)

    def constrained_objective(self, x, counted=True):
        return self.objective(x, counted, multiplier=1)

    def constraints(self, exact):
        def row(x, i):
            z = self._enter(x, False)
            c = [z[0] + 0.1 * z[1] ** 2, 50 - z @ z][i]
            gradient = [np.array([1, 0.2 * z[1], 0]), -2 * z][i]
            return self.weights[1 + i] * c, self.weights[1 + i] * gradient / self.units

        return [
            {"type": kind, "fun": lambda x, i=i: row(x, i)[0]}
            | ({"jac": lambda x, i=i: row(x, i)[1]} if exact else {})
            for i, kind in enumerate(["eq", "ineq"])
        ]
