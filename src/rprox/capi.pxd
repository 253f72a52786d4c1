# The function types of rprox.h. Assigning a function to one lets Cython check its signature.

cdef extern from "rprox.h":
    ctypedef int (*rprox_value_fn)(
        const double* x, size_t size, size_t problem, void* data, double* out) noexcept nogil
    ctypedef int (*rprox_gradient_fn)(
        const double* x, size_t size, size_t problem, void* data, double* out) noexcept nogil
    ctypedef int (*rprox_prox_fn)(
        const double* x, size_t size, double step, size_t problem, void* data, double* out) noexcept nogil
