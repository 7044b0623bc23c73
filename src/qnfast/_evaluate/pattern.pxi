# The sparsity pattern of a Jacobian, indexed by column, with the columns sorted into groups. The
# columns of a group share no row, so one finite difference gives them all (Curtis, Powell and Reid,
# "On the estimation of sparse Jacobian matrices").
import numpy as np

cimport cython
from libc.limits cimport INT_MAX


cdef void sort_by_key(const int[::1] keys, int[::1] starts, int[::1] order) noexcept:
    """Sorts the indices of `keys` by key, with a counting sort. Afterwards, the indices whose key
    is k are order[starts[k]:starts[k + 1]]. On entry, `starts` must be all zeros. Its length must
    be the number of possible keys plus 2."""
    cdef Py_ssize_t k
    for k in range(keys.shape[0]):
        starts[keys[k] + 2] += 1
    for k in range(2, starts.shape[0]):
        starts[k] += starts[k - 1]
    for k in range(keys.shape[0]):
        order[starts[keys[k] + 1]] = k
        starts[keys[k] + 1] += 1


@cython.final
cdef class Pattern:
    cdef readonly object csr
    cdef readonly Py_ssize_t m, n, groups
    # The slice positions[column_starts[j]:column_starts[j + 1]] lists the entries of column j. Each
    # entry is given by its index in `csr.indices`.
    cdef int[::1] column_starts, positions
    cdef int[::1] rows  # the row of each entry, in the order of `csr.indices`
    # Group g has the columns members[group_starts[g]:group_starts[g + 1]].
    cdef int[::1] group_starts, members
    cdef int[::1] group_of  # the group of each column

    def __init__(self, csr):
        """`csr` must have sorted indices and no duplicates. It is not modified."""
        if max(csr.nnz, *csr.shape) > INT_MAX:
            raise ValueError(f"a sparse Jacobian may have at most {INT_MAX:,} entries")
        cdef const int[::1] columns = np.ascontiguousarray(csr.indices, np.intc)
        self.csr, (self.m, self.n) = csr, csr.shape
        self.rows = np.repeat(np.arange(self.m, dtype=np.intc), np.diff(csr.indptr))
        self.column_starts = np.zeros(self.n + 2, np.intc)
        self.positions = np.empty(csr.nnz, np.intc)
        sort_by_key(columns, self.column_starts, self.positions)
        self._colour(np.ascontiguousarray(csr.indptr, np.intc), columns)
        self.group_starts = np.zeros(self.groups + 2, np.intc)
        self.members = np.empty(self.n, np.intc)
        sort_by_key(self.group_of, self.group_starts, self.members)

    cdef int _colour(self, const int[::1] row_starts, const int[::1] columns) except -1:
        """Forms the groups by greedy colouring. Each column joins the first group whose columns
        share no row with it."""
        cdef int[::1] barred_for = np.full(self.n + 1, -1, np.intc)
        # reached[i] is 1 + the highest group given so far to a column with an entry in row i. The
        # first filled[i] columns of row i are known to occupy all the groups below filled[i]. The
        # search for a free group skips those columns and groups. Without that shortcut, a dense row
        # would cost O(n^2) instead of O(n).
        cdef int[::1] filled = np.zeros(self.m, np.intc), reached = np.zeros(self.m, np.intc)
        cdef Py_ssize_t i, j, k, p, group
        self.group_of = np.zeros(self.n, np.intc)
        for j in range(self.n):
            group = 0
            for k in range(self.column_starts[j], self.column_starts[j + 1]):
                group = max(group, filled[self.rows[self.positions[k]]])
            for k in range(self.column_starts[j], self.column_starts[j + 1]):
                i = self.rows[self.positions[k]]
                if reached[i] > group:
                    for p in range(row_starts[i] + filled[i], self.positions[k]):
                        barred_for[self.group_of[columns[p]]] = j
            while barred_for[group] == j:
                group += 1
            self.group_of[j], self.groups = group, max(self.groups, group + 1)
            for k in range(self.column_starts[j], self.column_starts[j + 1]):
                i = self.rows[self.positions[k]]
                reached[i] = max(reached[i], group + 1)
                if reached[i] == self.positions[k] + 1 - row_starts[i]:
                    filled[i] = reached[i]
        return 0

    def __reduce__(self):
        return Pattern, (self.csr,)
