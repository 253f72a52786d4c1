#pragma once

#include <algorithm>

#include "runtime/types.hpp"

namespace rprox {

// How much a Newton step may take. What exceeds it is refused before it is allocated.
struct Limits {
  double allowed_work(double given_entries) const {
    return std::max(work, work_per_entry * given_entries);
  }
  void require(double held_entries, double needed_work, double given_entries) const {
    if (held_entries > entries || needed_work > allowed_work(given_entries)) throw TooLarge{};
  }

  double entries;               // of one matrix
  double work, work_per_entry;  // multiplications: in all, or for each entry of the given matrices
  Index calls;                  // of functions that offer no matrices
};

}  // namespace rprox
