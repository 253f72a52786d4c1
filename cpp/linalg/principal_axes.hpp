#pragma once

// What sparse PCA needs of an m x n matrix A, from the Gram matrix of its shorter side. Unlike
// LAPACK's, these results do not depend on the thread count, and Ctrl-C interrupts them.
// The bindings include this header, so it has no vector types.

#include "runtime/types.hpp"

namespace rprox {

// The Frobenius norm of A^T A, to a few epsilon.
double gram_norm(Index m, Index n, const double* a);

// The `count` largest squared singular values, each within a few epsilon of the largest, and
// orthonormal right singular vectors as rows. If m > n, `factor` gets an n x n matrix with the
// same Gram matrix as A. Works in 3 min(m, n)^2 doubles.
void principal_axes(Index m, Index n, const double* a, Index count, double* squared_values,
                    double* vectors, double* factor);

}  // namespace rprox
