# Runs a recorded program (see program.py) in all lanes of a SIMD vector. It serves one thread.
from qnfast._kernels.lanes cimport qn_operation
from qnfast._kernels.vectors cimport qn_kernels


cdef class Machine:
    cdef readonly object program
    cdef const qn_kernels* kernels
    cdef qn_operation* operations
    cdef Py_ssize_t count  # the number of operations
    cdef object store  # owns the memory of `operations`
    cdef double[:, ::1] registers  # registers[i, lane]: the inputs, the constants, and the rest

    cdef inline void run(self) noexcept nogil:
        self.kernels.interpret(self.operations, self.operations + self.count, &self.registers[0, 0])
