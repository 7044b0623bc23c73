"""Fast quasi-Newton minimization and equation solving.

`minimize` and `root` take the arguments of their SciPy namesakes. `minimize_many` solves a batch,
and `Solver` leaves the loop to the caller. What `__all__` lists is public; all else is private.
"""

from qnfast import line_searches, problems, updates
from qnfast._batch import minimize_many
from qnfast._batch_result import BatchResult
from qnfast._config import __version__, show_config
from qnfast._derivatives import check_gradient, covariance
from qnfast._minimize import minimize
from qnfast._native import NativeObjective
from qnfast._plot import plot_convergence
from qnfast._reasons import Reason
from qnfast._result import Result
from qnfast._revised import Revised
from qnfast._root import root
from qnfast._scipy import scipy_hessian, scipy_method
from qnfast._solver import Solver

__all__ = [
    "BatchResult",
    "NativeObjective",
    "Reason",
    "Result",
    "Revised",
    "Solver",
    "__version__",
    "check_gradient",
    "covariance",
    "line_searches",
    "minimize",
    "minimize_many",
    "plot_convergence",
    "problems",
    "root",
    "scipy_hessian",
    "scipy_method",
    "show_config",
    "updates",
]
