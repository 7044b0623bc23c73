# A recorded program with its registers, for one thread.
from qnfast._kernels.lanes cimport qn_operation
from qnfast._kernels.vectors cimport qn_kernels


cdef class Machine:
    cdef readonly object program
    cdef const qn_kernels* kernels
    cdef qn_operation* operations
    cdef Py_ssize_t count
    cdef double[:, ::1] registers  # the inputs come first
    cdef object store

    cdef inline void run(self) noexcept nogil:
        self.kernels.interpret(self.operations, self.operations + self.count, &self.registers[0, 0])

    # Copies a row of a table to the registers from `first` on, in one lane.
    cdef inline void load(self, const double* row, Py_ssize_t count, Py_ssize_t first,
                          Py_ssize_t lane) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            self.registers[first + i, lane] = row[i]
