#pragma once

// What powers and products share.

#include <vector>

#include "manifolds/manifold.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

// What a manifold offers if it is a product whose points have another layout.
class Repacked {
 public:
  virtual const Manifold& product() const = 0;
  // The result points into `room`.
  virtual WeightedPoints pack(const WeightedPoints& points, Vector& room) const = 0;
  virtual void unpack(const double* point, double* out) const = 0;

 protected:
  ~Repacked() = default;
};

// The coordinates of each factor in turn.
std::unique_ptr<TangentBasis> make_factor_basis(const Manifold& whole, std::vector<Factor> factors,
                                                const double* p);
// Squared distances add over the factors, so each has its own pass. Plain ones do not.
std::unique_ptr<DistanceSum> make_factor_distance_sum(const Manifold& whole,
                                                      std::vector<Factor> factors,
                                                      const WeightedPoints& points);
Operator factor_weingarten(const std::vector<Factor>& factors, const double* p,
                           const double* gradient);

}  // namespace rprox
