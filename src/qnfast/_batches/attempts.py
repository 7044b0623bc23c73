"""The ways in which a process tries to solve some rows.

Without `jac`, a recording comes first. The rows that fail there are solved again by the function
itself; and all of them are, if the answers show that the recording is not true to it.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from qnfast._batches.first_calls import (
    FIRST_ROWS,
    SAMPLED_ROWS,
    check_ways,
    confirm,
    record_row,
)
from qnfast._batches.job import Flag, Job, Report, ignore
from qnfast._problems.curve_rows import Curves
from qnfast._problems.fit import LeastSquares
from qnfast._problems.rows import Rows, split
from qnfast._recording.tape import UnrecordableError, refusal
from qnfast._results.batch import Columns, part_of, write_rows
from qnfast._results.reasons import Reason

RETRY_ROWS = 2**14  # failed rows are solved again this many at a time, since their data are copied
# Of a fit. One that takes more is mostly running off, as a peak does that narrows to one point.
# Exact derivatives would follow that for thousands of steps, where differences soon end it.
RECORDED_STEPS = 100

Ways = dict[str, str]  # the fields of a result that say how it was found


@dataclass
class Attempts:
    job: Job
    ways: Ways  # which it keeps up to date
    report: Report = ignore
    cancelled: Flag = None

    def solve(self, rows: Rows, columns: Columns) -> None:
        """Curves of each length have a recording of their own."""
        runs = rows.runs() if self.job.records else ()
        recorded = [self._by_recording(rows[run], part_of(columns, run)) for run in runs]
        if len(rows) and not any(recorded):
            self._by_function(rows, columns, self.ways)
        elif any(recorded) and not self.job.insists:
            self._finish_by_function(rows, columns)

    def _by_recording(self, rows: Rows, columns: Columns) -> bool:
        """Returns whether that has solved them."""
        problem, vectorized, ways = self.job.problem, self.job.vectorized, dict(self.ways)
        try:
            recording = record_row(problem, rows, vectorized)
            if len(rows) > SAMPLED_ROWS:  # else little is lost if it fails at the answers
                confirm(recording, problem, rows, vectorized, rows.starts, FIRST_ROWS)
        except UnrecordableError as error:
            return self._give_up(error)
        self.ways.update(derivatives="autodiff", evaluation="recorded")
        recorded = problem.recorded(recording)
        if isinstance(problem, LeastSquares) and not (
            self.job.insists or problem.options.given("maxiter")
        ):
            recorded.plan.maxiter = RECORDED_STEPS
        self._run(replace(self.job, problem=recorded, vectorized=True), rows, columns)
        try:
            confirm(recording, problem, rows, vectorized, columns["x"], SAMPLED_ROWS)
        except UnrecordableError as error:
            self._start_again(rows, columns)
            self.ways.clear()
            self.ways.update(ways)
            return self._give_up(error)
        return True

    def _give_up(self, error: UnrecordableError) -> bool:
        if self.job.insists:
            raise refusal(error) from error.__cause__
        self.ways["_obstacle"] = str(error)
        return False

    def _finish_by_function(self, rows: Rows, columns: Columns) -> None:
        """An exact derivative may be infinite or undefined where differences are not."""
        reasons = columns["counts"]["reason"]
        final = (reasons > 0) & (reasons <= Reason.MAXTIME)
        if not self.job.problem.options.given("maxiter"):
            final &= reasons != Reason.MAXITER
        left = np.flatnonzero(~final)
        for part in split(slice(0, len(left)), RETRY_ROWS):
            if self.cancelled and self.cancelled[0]:
                return
            some = rows[left[part]]
            own = self.job.problem.empty_columns(some.starts)
            self.report(-int(np.count_nonzero(reasons[left[part]])))
            try:
                self._by_function(some, own, {})
            finally:
                write_rows(columns, left[part], own)

    def _by_function(self, rows: Rows, columns: Columns, ways: Ways) -> None:
        """Curves are solved again if the answers show that a way to call them does not hold."""
        if not isinstance(self.job.problem, Curves):
            return self._run(self.job, rows, columns)
        job = replace(self.job, problem=(problem := copy(self.job.problem)))
        problem.setbacks = []
        try:
            check_ways(problem, rows, rows.starts, FIRST_ROWS)
            self._run(job, rows, columns)
            solved = columns["counts"]["reason"][:, None] < Reason.MAXITER
            if not check_ways(problem, rows, np.where(solved, columns["x"], np.nan), SAMPLED_ROWS):
                self._start_again(rows, columns)
                self._run(job, rows, columns)
        finally:
            ways["evaluation"] = problem.evaluation + "".join(
                f"; but slower around some rows, for {cause}" for cause in problem.setbacks
            )

    def _run(self, job: Job, rows: Rows, columns: Columns) -> None:
        job.run(rows, columns, self.report, self.cancelled)

    def _start_again(self, rows: Rows, columns: Columns) -> None:
        write_rows(columns, slice(None), self.job.problem.empty_columns(rows.starts))
        self.report(-len(rows))
