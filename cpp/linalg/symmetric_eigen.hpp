#pragma once

#include "linalg/lanes.hpp"

namespace rprox {

// Eigenvalues, unordered, of the symmetric matrix in the lower half of `a`, which is destroyed.
// Row k of `vectors` (null to skip them) belongs to values[k]. Errors are a few epsilon times
// the norm. No slot affects another, and one that does not converge gets NaN values.
template <class T>
void symmetric_eigen(Index n, T* a, T* values, T* vectors);

// One sweep of Jacobi's rotations on pairs of rows of `images`, and of `axes` alike. False if all
// were orthogonal.
bool orthogonalize_pairs(Index n, double* images, double* axes);

// a = u diag(values) v^T with falling values, for `count` square matrices that lie one after the
// other, to a few epsilon of their norms.
void singular_value_decompositions(Index n, Index count, const double* a, double* u, double* values,
                                   double* v);
// The same for one by Eigen, which is much slower but takes any rank and scale.
void two_sided_jacobi(Index n, const double* a, double* u, double* values, double* v);

}  // namespace rprox
