#pragma once

#include "manifolds/hessian_product.hpp"
#include "manifolds/weighted_points.hpp"
#include "runtime/buffer.hpp"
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
  virtual bool proves_mean(const double*) { return false; }

 protected:
  ~PointSum() = default;
};

// Some of the points, with the magnitudes of their weights.
class SelectedPoints {
 public:
  // Those whose weight has this sign. Others are never read.
  SelectedPoints(Items points, Index count, Items weights, double epsilon, double sign);

  WeightedPoints points() const;

  Index count = 0;
  double total = 0;  // of the magnitudes, over the largest one among all the points

 private:
  Items points_, weights_;
  double epsilon_;
  Buffer<Index> places_;
  Vector magnitudes_;
};

// Half the sum of squared distances, with weights whose sum is positive.
TermPointer make_signed_distances(const Manifold& manifold, SelectedPoints positive,
                                  SelectedPoints negative);
TermPointer make_distances(const Manifold& manifold, const WeightedPoints& points, Center center);

}  // namespace rprox
