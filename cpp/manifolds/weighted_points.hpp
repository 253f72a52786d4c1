#pragma once

#include "manifolds/manifold.hpp"

namespace rprox {

// What the distances to points are to make least: their squares, their sum or the largest.
RPROX_ENUM(Center, mean, median, ball)

struct WeightedPoints {
  // `weights` may be null and is indexed like the points.
  WeightedPoints(Items points, Index count, const double* weights, double epsilon);

  // Normalised to sum to 1.
  double weight(Index i) const {
    return raw ? raw[points.index ? points.index[i] : i] / largest * share : share;
  }

  Items points;
  Index count;
  const double* raw;
  double epsilon;
  double largest = 1, share = 1;
  Index heaviest = 0;
};

}  // namespace rprox
