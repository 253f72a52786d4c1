#pragma once

// Functions of real symmetric matrices through their eigenvectors, which the gradient reuses.
// Matrices lie one after the other, and eigenvectors are rows.

#include "runtime/enums.hpp"
#include "runtime/types.hpp"

namespace rprox {

// `power` has an exponent as its parameter, and `clip` the least eigenvalue.
RPROX_ENUM(MatrixFunction, log, exp, power, clip)

struct Spectra {
  Index n, count;
  const double *values, *vectors;
  const double* parameters;  // one for each matrix
};

// Also writes the largest difference between an entry and its mirror image.
void decompose(Index n, Index count, const double* matrices, double* values, double* vectors,
               double* asymmetries);
void apply_function(MatrixFunction function, Spectra spectra, double* out);
void pull_back_function(MatrixFunction function, Spectra spectra, const double* gradients,
                        double* out, double* of_parameters);

}  // namespace rprox
