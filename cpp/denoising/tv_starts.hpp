#pragma once

// Starts for denoising on circles and spheres, where noisy data lead to a poor local minimum.

#include "denoising/denoising.hpp"

namespace rprox {

// Diffuses the samples along the edges, in the ambient space and with each angle as a point of the
// plane. Unlike averages along geodesics, that lets opposite vortices cancel.
class StartSmoother {
 public:
  // False if there is one minimum, no such average, or no edge of x long enough to wind.
  static bool may_help(const Denoising& problem, const double* x);

  explicit StartSmoother(const Denoising& problem);

  // Like a Gaussian filter of this width, which may not shrink from call to call. Leaves x alone
  // where the average is no point.
  void smooth(double width, double* x);

 private:
  const Denoising& problem_;
  const std::vector<Angle> angles_;
  const Index channels_;  // the entries, the sines, and the weight
  Vector sums_;
  Index sweeps_ = 0;
};

// Fills the holes of a grid from their rims, with the slopes that are found there.
void extend_into_holes(const Denoising& problem, double* x);

}  // namespace rprox
