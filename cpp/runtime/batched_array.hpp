#pragma once

#include <utility>

#include "runtime/settings.hpp"

namespace rprox {

// A borrowed argument of shape (*batch, *core), with one item of shape `core` for each problem.
struct BatchedArray {
  // The item that belongs to a problem of the broadcast batch.
  Index item(Index problem) const {
    if (count == 1) return 0;
    if (lengths_and_strides.empty()) return problem;
    Index index = 0;
    for (const auto& [length, stride] : lengths_and_strides) {
      index += problem % length * stride;
      problem /= length;
    }
    return index;
  }
  const double* at(Index problem) const { return data + item(problem) * item_size; }

  const double* data;
  double epsilon = kEpsilon;  // of the dtype that was given
  Shape batch, core;
  Index item_size, count;
  // Per axis of the broadcast batch, last first. Empty if every problem has its own item.
  std::vector<std::pair<Index, Index>> lengths_and_strides;
};

struct IndexArray {
  const Index* data = nullptr;
  Index count = 0;
};

}  // namespace rprox
