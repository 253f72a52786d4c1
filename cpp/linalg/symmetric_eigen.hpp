#pragma once

#include "linalg/lanes.hpp"

namespace rprox {

// Eigenvalues, unordered, of the symmetric matrix in the lower half of `a`, which is destroyed.
// Row k of `vectors` (null to skip them) belongs to values[k]. Errors are a few epsilon times
// the norm. No slot affects another, and one that does not converge gets NaN values.
template <class T>
void symmetric_eigen(Index n, T* a, T* values, T* vectors);

// a = u diag(values) v^T for a square matrix, to a few epsilon of its norm, by Eigen's Jacobi
// method.
void singular_value_decomposition(Index n, const double* a, double* u, double* values, double* v);

}  // namespace rprox
