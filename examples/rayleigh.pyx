# cython: language_level=3
"""The quadratic form x.A.x, with one symmetric matrix A per problem in `data`."""

from rprox.capi cimport rprox_gradient_fn, rprox_value_fn


cdef api int value(const double* x, size_t size, size_t problem, void* data, double* out) noexcept nogil:
    cdef const double* A = <const double*> data + problem * size * size
    cdef size_t i, j
    cdef double total = 0
    if data == NULL:
        return 1
    for i in range(size):
        for j in range(size):
            total += x[i] * A[i * size + j] * x[j]
    out[0] = total
    return 0


cdef api int egrad(const double* x, size_t size, size_t problem, void* data, double* out) noexcept nogil:
    cdef const double* A = <const double*> data + problem * size * size
    cdef size_t i, j
    if data == NULL:
        return 1
    for i in range(size):
        out[i] = 0
        for j in range(size):
            out[i] += 2 * A[i * size + j] * x[j]
    return 0


# Cython refuses these assignments if a signature is wrong.
cdef rprox_value_fn checked_value = value
cdef rprox_gradient_fn checked_egrad = egrad
