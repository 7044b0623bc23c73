"""The best return of 300 assets, long only, under a limit on risk and one on each sector."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import qnfast as qn

rng, n, most_risk = np.random.default_rng(0), 300, 0.03
factors, own = 0.1 * rng.normal(size=(n, 10)), rng.uniform(0.01, 0.1, n)
covariance = factors @ factors.T + np.diag(own)
returns = rng.uniform(0, 0.1, n)
sectors = np.arange(n) % 6 == np.arange(6)[:, None]


def best_portfolio(risk: float) -> qn.Result:
    return qn.minimize(
        lambda w: (-returns @ w, -returns),
        np.full(n, 1 / n),
        jac=True,
        bounds=Bounds(0, 0.05),
        constraints=[
            LinearConstraint(np.ones(n), 1, 1),
            NonlinearConstraint(
                lambda w: w @ covariance @ w, -np.inf, risk**2, lambda w: 2 * covariance @ w
            ),
            LinearConstraint(sectors, ub=0.18),
        ],
    )


best = best_portfolio(most_risk)
price = 2 * most_risk * best.multipliers[1]  # of the limit on the variance, and so on the risk
print(f"{np.count_nonzero(best.x)} assets return {-best.fun:.2%}, after {best.nfev} evaluations.")
print(f"One more point of risk would bring about {price:.2f} points of return.")

gain = best.fun - best_portfolio(most_risk + 1e-5).fun
assert best.success and np.isclose(gain / 1e-5, price, rtol=1e-2)
