# For a sparse A and positive diagonals P and N, the matrix
#
#     K = [ P    A' ]
#         [ A   -N  ]
#
# is quasi-definite, so it has a factorization L D L' in any order (Vanderbei, "Symmetric
# quasidefinite matrices"). Unlike A'A, it stays sparse beside a full row or column.
cimport cython


@cython.final
cdef class Factor:
    cdef readonly double work  # multiplications of a factorization, as far as they are counted
    cdef readonly Py_ssize_t fill  # entries of L, likewise
    cdef object pattern, watch, ordering
    cdef int size
    cdef int counted  # rows of L
    cdef const Py_ssize_t[::1] order  # of elimination, in which all that follows is numbered
    # The rows of K, left of the diagonal. `sources` are places among A's entries.
    cdef const Py_ssize_t[::1] row_starts, sources
    cdef const int[::1] columns
    cdef int[::1] parent  # the first row of each column of L: the elimination tree
    cdef int[::1] lengths  # of the columns of L
    cdef int[::1] seen, path  # work space for the pattern of a row of L
    # L by columns, below its unit diagonal, and inv(D).
    cdef const Py_ssize_t[::1] starts
    cdef int[::1] rows
    cdef double[::1] L, reciprocals

    cdef int _find_row(self, int k) noexcept nogil
    cdef double _factor_row(self, int k, double diagonal, double[::1] row) noexcept nogil

    # w = inv(L) w, and w = inv(L') inv(D) w, in the order of elimination.
    cdef void forward(self, double[::1] w) noexcept nogil
    cdef void backward(self, double[::1] w) noexcept nogil
