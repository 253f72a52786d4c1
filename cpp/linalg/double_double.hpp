#pragma once

#include <cmath>

namespace rprox {

// An unevaluated sum high + low, good for about 31 digits.
struct DoubleDouble {
  double high, low;
};

inline DoubleDouble exact_sum(double a, double b) {
  const double sum = a + b, part = sum - a;
  return {sum, (a - (sum - part)) + (b - part)};
}

// sum - a b. The parts are left unnormalised; `normalised` ends a chain of these.
inline DoubleDouble minus_product(DoubleDouble sum, DoubleDouble a, DoubleDouble b) {
  // Written as fma so that the compiler cannot fuse the product into the sum below.
  const double product = std::fma(a.high, b.high, 0.0);
  const double error = std::fma(a.high, b.high, -product) + (a.high * b.low + a.low * b.high);
  const DoubleDouble difference = exact_sum(sum.high, -product);
  return {difference.high, difference.low + (sum.low - error)};
}

inline DoubleDouble normalised(DoubleDouble a) { return exact_sum(a.high, a.low); }

inline DoubleDouble quotient(DoubleDouble a, DoubleDouble b) {
  const double estimate = a.high / b.high;
  return exact_sum(estimate, normalised(minus_product(a, {estimate, 0}, b)).high / b.high);
}

inline DoubleDouble square_root(DoubleDouble a) {
  const DoubleDouble estimate{std::sqrt(a.high), 0};
  const double remainder = normalised(minus_product(a, estimate, estimate)).high;
  return exact_sum(estimate.high, remainder / (2 * estimate.high));
}

}  // namespace rprox
