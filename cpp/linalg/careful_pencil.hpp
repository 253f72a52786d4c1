#pragma once

#include "runtime/types.hpp"

namespace rprox {

// Logarithms of the eigenvalues of L^-1 y L^-T, where x = L L^T, and the eigenvectors as rows
// (null to skip them). Slow, but each logarithm is within epsilon times the square root of the
// condition numbers, not their product. NaN unless x and y are positive definite.
void careful_pencil(Index n, const double* x, const double* y, double* logs, double* vectors);

}  // namespace rprox
