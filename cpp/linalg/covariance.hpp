#pragma once

// The covariance of one recording, read in place. The mean is taken off each sample before any
// product, so an entry errs by a few epsilon of the two deviations, whatever the offsets.
// The bindings include this header, so it has no vector types.

#include "runtime/enums.hpp"
#include "runtime/types.hpp"

namespace rprox {

RPROX_ENUM(Shrinkage, fixed, oas, ledoit_wolf)

struct Recording {
  const char* data;
  Index channels, times;
  Index channel_stride, time_stride;  // in bytes
  bool single, complex;               // single: its numbers are floats
};

struct CovarianceOptions {
  Shrinkage shrinkage;
  double amount;  // if that is fixed
  bool toward_diagonal, center;
};

// Writes channels x channels numbers, real or complex, and the variances before shrinking.
// Returns the amount of shrinkage.
double covariance(const Recording& recording, const CovarianceOptions& options, double* out,
                  double* variances);

}  // namespace rprox
