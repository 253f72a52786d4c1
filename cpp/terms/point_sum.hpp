#pragma once

#include "manifolds/hessian_product.hpp"
#include "manifolds/weighted_points.hpp"
#include "terms/term.hpp"

namespace rprox {

// What a weighted sum of distances to points, or of half their squares, offers.
class PointSum {
 public:
  virtual Center center() const = 0;
  // All the points, or a sample of them.
  virtual const WeightedPoints& points() const = 0;
  // As those of DistanceSum.
  virtual HessianProduct* keep_hessian() { return nullptr; }
  virtual bool allow_rough(double) { return false; }

 protected:
  ~PointSum() = default;
};

TermPointer make_distances(const Manifold& manifold, const WeightedPoints& points, Center center);

}  // namespace rprox
