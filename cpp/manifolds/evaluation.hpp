#pragma once

#include <algorithm>
#include <utility>

#include "runtime/types.hpp"

namespace rprox {

// The value of a function on a manifold, and what else was learned while computing it.
struct Evaluation {
  // Makes this the evaluation of the sum of both functions.
  void merge(const Evaluation& other) {
    value += other.value;
    value_error += other.value_error;
    gradient_variance += other.gradient_variance;
    hessian_scale += other.hessian_scale;
    farthest = std::max(farthest, other.farthest);
    kink_weight += other.kink_weight;
    if (other.nearest_distance < nearest_distance) {
      nearest_distance = other.nearest_distance;
      nearest_weight = other.nearest_weight;
      nearest_kink = other.nearest_kink;
    } else if (other.nearest_distance == nearest_distance) {
      nearest_weight += other.nearest_weight;
    }
  }

  double value = 0;
  double value_error = 0;        // rounding error of the value, beyond a few epsilon of it
  double gradient_variance = 0;  // squared rounding error of the gradient
  double hessian_scale = 0;      // a typical eigenvalue of the Hessian, or 0 if it is not known
  double farthest = 0;  // the largest distance; within one factor, if the cost adds over factors

  // A kink is a point near which the function grows like a weight times the distance.
  double kink_weight = 0;                // of the kinks at x, which the gradient leaves out
  const double* nearest_kink = nullptr;  // among the others
  double nearest_distance = kInfinity, nearest_weight = 0;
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
