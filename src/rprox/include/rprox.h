/* The signatures of compiled objectives for rprox.Function.compiled.
 *
 * x and out are C-contiguous arrays of `size` doubles in the manifold's shape; a complex entry is
 * two doubles. `problem` is the flat index in the batch, and `data` the pointer given with the
 * functions. Return 0, or any other code to end that problem with an error.
 *
 * The functions run without the GIL, and at the same time for different problems of a batch.
 */
#ifndef RPROX_H
#define RPROX_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Writes one double to out. */
typedef int (*rprox_value_fn)(const double* x, size_t size, size_t problem, void* data,
                              double* out);

typedef int (*rprox_gradient_fn)(const double* x, size_t size, size_t problem, void* data,
                                 double* out);

typedef int (*rprox_prox_fn)(const double* x, size_t size, double step, size_t problem, void* data,
                             double* out);

#ifdef __cplusplus
}
#endif

#endif
