"""Runs recorded programs, without the GIL."""
import numpy as np

cimport cython
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc cimport math

from qnfast._kernels.lanes cimport QN_LANE_VARIABLES
from qnfast._kernels.vectors cimport one_lane, simd, vectors
from qnfast._numerics.precision cimport to_single

cdef extern from "simd.h":
    enum: QN_CALL, QN_CALL_PAIR, QN_CALL_SPECIAL, QN_CALL_SPECIAL_PAIR, QN_DOT, QN_LINEAR

LANE_VARIABLES = QN_LANE_VARIABLES

# The names of the operation codes, in the order of their enum in lanes.h.
KERNELS = """add subtract multiply divide chain maximum minimum less less_equal equal where absolute
sqrt exp log log1p logaddexp power lower_power sin cos""".split()
CODES = {name: code for code, name in enumerate(KERNELS)}
CODES |= {"square": CODES["multiply"], "dot": QN_DOT, "linear": QN_LINEAR}
LIBM = {
    "tan": <size_t>math.tan, "arcsin": <size_t>math.asin, "arccos": <size_t>math.acos,
    "arctan": <size_t>math.atan, "sinh": <size_t>math.sinh, "cosh": <size_t>math.cosh,
    "tanh": <size_t>math.tanh, "arcsinh": <size_t>math.asinh, "arccosh": <size_t>math.acosh,
    "arctanh": <size_t>math.atanh, "expm1": <size_t>math.expm1, "cbrt": <size_t>math.cbrt,
    "erf": <size_t>math.erf, "erfc": <size_t>math.erfc, "floor": <size_t>math.floor,
    "rint": <size_t>math.rint, "arctan2": <size_t>math.atan2, "hypot": <size_t>math.hypot,
    "fmod": <size_t>math.fmod, "log2": <size_t>math.log2, "log10": <size_t>math.log10,
    "exp2": <size_t>math.exp2, "to_single": <size_t>to_single,
}


cdef size_t special_function(str name, int operands) except 0:
    """The address of scipy.special's C function of that name, which takes `operands` doubles. One
    that also has a complex version is exported as the second of two fused types."""
    from scipy.special.cython_special import __pyx_capi__ as capsules

    capsule = capsules.get(name) or capsules["__pyx_fuse_1" + name]
    cdef bytes signature = PyCapsule_GetName(capsule)
    if not signature.startswith(b"double (" + b"double, " * operands + b"int "):
        raise TypeError(f"scipy.special.{name} has the signature {signature.decode()}")
    return <size_t>PyCapsule_GetPointer(capsule, signature)


cdef int encode(qn_operation* operation, str name, int length, int out, list operands,
                object matrix) except -1:
    """Fills in `operation`. Each operand is its first register, and a stride of 0 or 1."""
    cdef const int[::1] rows, columns
    cdef const double[::1] weights
    cdef int k
    operation.length, operation.out = length, out
    for k in range(3):
        operation.operands[k], operation.steps[k] = operands[min(k, len(operands) - 1)]
    if name in CODES:
        operation.code = CODES[name]
    elif name in LIBM:
        operation.code = QN_CALL if len(operands) == 1 else QN_CALL_PAIR
        operation.function = <void*><size_t>LIBM[name]
    else:
        operation.code = QN_CALL_SPECIAL if len(operands) == 1 else QN_CALL_SPECIAL_PAIR
        operation.function = <void*>special_function(name, len(operands))
    if matrix is not None:
        rows, columns, weights = matrix
        operation.entries = len(weights)
        operation.rows, operation.columns, operation.weights = &rows[0], &columns[0], &weights[0]
    return 0


@cython.final
cdef class Machine:
    def __init__(self, program, bint wide=True):
        """A machine that is not `wide` has one lane, which is faster for a single point."""
        cdef Py_ssize_t k, i, lane, inputs = program.inputs
        cdef const double[::1] constants = program.constants
        self.program, self.kernels = program, simd if wide else one_lane
        self.count = len(program.operations)
        self.store = bytearray(self.count * sizeof(qn_operation))
        self.operations = <qn_operation*><char*>self.store
        for k, (name, length, out, operands, matrix) in enumerate(program.operations):
            encode(&self.operations[k], name, length, out, operands, matrix)
        self.registers = vectors(program.size, self.kernels.lanes)
        for i in range(len(constants)):
            for lane in range(self.kernels.lanes):
                self.registers[inputs + i, lane] = constants[i]

    def __call__(self, const double[:, ::1] X not None, const double[:, ::1] data not None):
        """Returns a row of all the program's outputs for each row of X. `data` has a row for each
        row of X, or one row for all."""
        cdef const Py_ssize_t[::1] places = self.program.places
        cdef Py_ssize_t first, lane, i, rows = len(X), n = X.shape[1], lanes = self.kernels.lanes
        if n + data.shape[1] != self.program.inputs or len(data) not in (1, rows):
            raise ValueError("the inputs do not fit the recording")
        cdef double[:, ::1] out = np.empty((rows, len(places)))
        with nogil:
            first = 0
            while first < rows:
                for lane in range(min(lanes, rows - first)):
                    for i in range(n):
                        self.registers[i, lane] = X[first + lane, i]
                    for i in range(data.shape[1]):
                        self.registers[n + i, lane] = data[min(first + lane, len(data) - 1), i]
                self.run()
                for lane in range(min(lanes, rows - first)):
                    for i in range(len(places)):
                        out[first + lane, i] = self.registers[places[i], lane]
                first += lanes
        return out.base
