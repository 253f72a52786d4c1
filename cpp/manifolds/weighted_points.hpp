#pragma once

#include "manifolds/manifold.hpp"

namespace rprox {

// What the distances to points are to make least: their squares, their sum or the largest.
RPROX_ENUM(Center, mean, median, ball)

struct WeightedPoints {
  // `weights` has one item for each point, or is null.
  WeightedPoints(Items points, Index count, Items weights, double epsilon);
  WeightedPoints(Items items, Index item_count, const double* weights, double format_epsilon)
      : WeightedPoints(items, item_count, {weights, 1, items.index}, format_epsilon) {}

  bool is_weighted() const { return raw.data; }
  // Normalised to sum to 1.
  double weight(Index i) const { return is_weighted() ? *raw[i] / largest * share : share; }

  Items points;
  Index count;
  Items raw;
  double epsilon;
  double largest = 1, share = 1;
  Index heaviest = 0;
};

}  // namespace rprox
