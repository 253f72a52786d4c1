#pragma once

#include <cstddef>
#include <limits>
#include <stdexcept>

namespace rprox {

using Index = std::ptrdiff_t;

inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kPi = 3.141592653589793;
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

// Ends one problem of a batch and leaves the others running.
struct ProblemFailure : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

inline Index divide_up(Index a, Index b) { return (a + b - 1) / b; }

// Thrown where a matrix or a trace would exceed its limit.
struct TooLarge : std::exception {};

}  // namespace rprox
