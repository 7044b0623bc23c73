# Saves or loads a run's arrays and scalars, so that the run can resume bit for bit.
#
# The scalar fields of each object are copied as one block of memory. `serialize_run` names the
# first and last field of each block. A new scalar field must be declared inside its object's block.
# A memoryview or a pointer must be declared outside the block.
# Uses: active_set, limited, matrix, run
import numpy as np

from qnfast._kernels.vectors cimport Serializer
from qnfast._protocol.driver cimport serialize_request
from qnfast._verify.diagnosis cimport is_valid_diagnosis
from qnfast._verify.second_order cimport is_valid_check


cdef int serialize_run(Run run, Serializer serializer) except -1:
    cdef ActiveSet qp
    serialize_request(&run.request, serializer)
    run.at.workspace.serialize(serializer)
    serializer.serialize(&run.at.scales.ceiling, sizeof(double))
    serialize_range(serializer, &run.f, &run.verdict + 1)
    serialize_range(serializer, &run.at.f, &run.at.f_range + 1)
    serialize_range(serializer, &run.qp.guessed, &run.qp.tangential + 1)
    serialize_range(serializer, &run.conditions.unit, &run.conditions.allows_noise + 1)
    serialize_range(serializer, &run.restoration.active, &run.restoration.feasible_f + 1)
    serialize_range(serializer, &run.steps.elastic, &run.steps.scaled + 1)
    serialize_range(serializer, &run.merit.iterates, &run.merit.undefined + 1)
    serialize_range(serializer, &run.check.valid, &run.check.f_scale + 1)
    serialize_range(serializer, &run.check.recent.stored, &run.check.recent.decrease + 1)
    serialize_range(serializer, &run.derivative_check.diagnosis, &run.derivative_check.begun + 1)
    serialize_range(serializer, &run.diagnoser.diagnosis, &run.diagnoser.kinks_only + 1)
    if run.at.dense:
        qp = run.qp
        serialize_range(serializer, &qp.fresh, &qp.drifted + 1)
        serializer.serialize(&qp.basis.q, sizeof(Py_ssize_t))
        serializer.require(0 <= qp.basis.q <= run.at.n and are_below(qp.members, qp.count))
        serializer.require(run.at.rows == run.at.m or are_below(run.cuts.parent, run.at.m))
    else:
        serialize_sparse(run.at.A, serializer)
        (<Limited>run.qp).reload_pairs()
    return serializer.require(is_safe(run))


cdef int serialize_range(Serializer serializer, void* first, void* end) except -1:
    return serializer.serialize(first, <char*>end - <char*>first)


cdef int serialize_sparse(Matrix A, Serializer serializer) except -1:
    from qnfast._solvers.constrained.sparse import matrices

    cdef long long count = A.csr.nnz
    cdef unsigned char[::1] raw
    serializer.serialize(&count, sizeof(count))
    serializer.require(0 <= count <= len(serializer.data))
    parts = [A.csr.data, A.csr.indices, A.csr.indptr]
    if serializer.loading:
        parts = [np.empty(count), np.empty(count, np.intc), np.empty_like(parts[2])]
    for part in parts:
        if len(part):
            raw = part.view(np.uint8)
            serializer.serialize(&raw[0], len(raw))
    return A.hold(matrices.checked(parts, A.csr.shape)) if serializer.loading else 0


cdef bint are_below(indices, Py_ssize_t end) except -1:
    return all(0 <= index < end for index in indices)


cdef bint is_safe(Run run) noexcept:
    """Whether the run's counts and indices are all in range. A damaged checkpoint file could hold
    any values."""
    recent, m = run.check.recent, run.at.m
    return (run.restoration.attempts >= 0 and is_valid_check(run.check.now)
            and recent.stored >= 0 and 0 <= recent.count <= recent.memory
            and 0 <= run.probed <= run.at.n and (run.phase != PROBING or run.probed < run.at.n)
            and (run.at.dense or run.phase != CUTTING)
            and (run.merit.iterates > 0 or run.phase == STARTING)
            and (run.phase != DIAGNOSING or is_valid_diagnosis(&run.diagnoser.diagnosis, 1 + m))
            and (not (run.derivative_check.begun or run.phase == CHECKING)
                 or is_valid_diagnosis(&run.derivative_check.diagnosis, 1)))
