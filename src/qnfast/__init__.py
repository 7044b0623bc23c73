"""Fast quasi-Newton minimization and equation solving."""

from qnfast import line_searches, problems, updates
from qnfast._batch import minimize_many
from qnfast._batch_result import BatchResult
from qnfast._minimize import minimize
from qnfast._native import NativeObjective
from qnfast._reasons import Reason
from qnfast._result import Result
from qnfast._revised import Revised
