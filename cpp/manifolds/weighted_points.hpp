#pragma once

#include "manifolds/manifold.hpp"

namespace rprox {

// What the distances to points are to make least: their squares, their sum or the largest.
RPROX_ENUM(Center, none, mean, median, ball)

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

// What a pass over the points finds besides the gradient.
struct Evaluation {
  void merge(const Evaluation& other);

  double value = 0;
  double value_error = 0;        // rounding error of the value, beyond a few epsilon of it
  double gradient_variance = 0;  // squared rounding error of the gradient
  double hessian_scale = 0;      // a typical eigenvalue of the Hessian
  double farthest = 0;  // the largest distance; within one factor, if the cost adds over factors
  // Sums of plain distances only:
  double kink_weight = 0;  // of the points that coincide with x; the gradient leaves them out
  double nearest_distance = kInfinity, nearest_weight = 0;  // among the other points
  Index nearest = -1;
};

// By name, for evaluations that travel between processes.
inline constexpr std::pair<const char*, double Evaluation::*> kEvaluationFields[] = {
    {"value", &Evaluation::value},
    {"value_error", &Evaluation::value_error},
    {"gradient_variance", &Evaluation::gradient_variance},
    {"hessian_scale", &Evaluation::hessian_scale},
    {"farthest", &Evaluation::farthest},
    {"kink_weight", &Evaluation::kink_weight},
    {"nearest_distance", &Evaluation::nearest_distance},
    {"nearest_weight", &Evaluation::nearest_weight},
};

}  // namespace rprox
