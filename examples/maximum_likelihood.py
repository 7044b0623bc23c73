"""A probit model of Spector and Mazzeo's grades data, with standard errors. Needs statsmodels."""

import numpy as np
from scipy.special import log_ndtr
from statsmodels.api import Probit, datasets

import qnfast as qn

data = datasets.spector.load_pandas()
X, improved = np.c_[np.ones(len(data.endog)), data.exog], data.endog.to_numpy()


def negative_log_likelihood(beta: np.ndarray) -> float:
    return -log_ndtr((2 * improved - 1) * (X @ beta)).sum()


fit = qn.minimize(negative_log_likelihood, np.zeros(4))
errors = np.sqrt(qn.covariance(negative_log_likelihood, fit).diagonal())
for name, estimate, error in zip(["constant", *data.exog], fit.x, errors):
    print(f"{name:>8} {estimate:8.4f} +- {error:.4f}")

reference = Probit(improved, X).fit(disp=False)  # Newton's method, with an analytic Hessian
assert np.allclose([fit.x, errors], [reference.params, reference.bse], rtol=1e-3)
