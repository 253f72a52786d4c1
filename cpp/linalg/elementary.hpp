#pragma once

// The elementary functions of the sphere and of hyperbolic space, without branches. Each is within
// a few epsilon of its value, except a sine near pi, which is within a few epsilon.

#include "linalg/float_lanes.hpp"
#include "linalg/vectors.hpp"

namespace rprox {

// Even and odd powers apart, which halves the latency.
template <class T, int Terms>
[[gnu::always_inline]] inline T polynomial(const double (&coefficients)[Terms], T x) {
  static_assert(Terms % 2 == 0);
  const T square = x * x;
  T even = splat<T>(coefficients[Terms - 2]), odd = splat<T>(coefficients[Terms - 1]);
#pragma GCC unroll 8
  for (int k = Terms - 4; k >= 0; k -= 2) {
    even = even * square + coefficients[k];
    odd = odd * square + coefficients[k + 1];
  }
  return even + odd * x;
}

// The square root of a normal x > 0, clear of the slow divider where that is possible.
template <class T>
[[gnu::always_inline]] inline T quick_root(T x) {
  return kWidth<T> == 8 ? x * inverse_root(x) : root(x);
}

// log(1 + x) for a finite x >= 0. With 1 + x = 2^e m and m near 1, it is e log(2) + 2 atanh(s) at
// s = (m - 1) / (m + 1).
[[gnu::always_inline]] inline Lane log_one_plus(Lane x) {
  static constexpr double kAtanh[] = {2 / 3.,  2 / 5.,  2 / 7.,  2 / 9.,  2 / 11.,
                                      2 / 13., 2 / 15., 2 / 17., 2 / 19., 2 / 21.};
  using Bits = std::uint64_t __attribute__((vector_size(8 * kLanes)));
  const Bits bits = Bits(1.0 + x), e = (bits - Bits(splat<Lane>(0.7071067811865476))) >> 52;
  const Lane exponent = Lane(e | Bits(splat<Lane>(0x1p52))) - 0x1p52;
  const Lane excess = exponent > 0.0 ? Lane(bits - (e << 52)) - 1.0 : x;
  const Lane s = excess * reciprocal(2.0 + excess), square = s * s;
  return exponent * 0.6931471805599453 +
         (excess - s * (excess - square * polynomial(kAtanh, square)));
}
inline double log_one_plus(double x) { return shifted_logarithm(1.0, x); }

// The angle with 1 - cos = versine and 1 + cos = vercosine, both positive.
template <class T>
[[gnu::always_inline]] inline T angle_from_versine(T versine, T vercosine) {
  // mpmath.chebyfit of (asin(s) / s - 1) / s^2 in s^2, on [0, 1/4].
  static constexpr double kArcsine[] = {
      0.1666666666666665,    0.07500000000020764,  0.044642857103423646,  0.03038194736709848,
      0.02237204763174451,   0.017355259955786323, 0.013929652902326633,  0.011875494382636922,
      0.0078029494773533175, 0.01603551434914882,  -0.010749050339697808, 0.028169218060881414};
  const T cosine = 0.5 * (vercosine - versine), half_square = 0.5 * smaller(versine, vercosine);
  const auto middle = half_square > 0.25;
  const T sine = middle ? cosine : quick_root(half_square);
  const T square = middle ? cosine * cosine : half_square;
  const T arcsine = sine + sine * square * polynomial(kArcsine, square);
  return middle ? 0.5 * kPi - arcsine : cosine > 0.0 ? 2.0 * arcsine : kPi - 2.0 * arcsine;
}

// d and sinh(d), from cosh(d) - 1 > 0.
template <class T>
struct HyperbolicArc {
  [[gnu::always_inline]] explicit HyperbolicArc(T versine)
      : sinh(quick_root(versine * (versine + 2.0))), length(log_one_plus(versine + sinh)) {}

  T sinh, length;
};

// sinh(d) / d and cosh(d) - 1 for z = d^2, or sin(d) / d and cos(d) - 1 for z = -d^2.
template <class T>
struct ArcFunctions {
  static constexpr double kLargest = 10;  // of |z|

  // Taylor's series at d / 2, and the doubling formulas.
  [[gnu::always_inline]] explicit ArcFunctions(T z) {
    static constexpr double kOdd[] = {1 / 6.,
                                      1 / 120.,
                                      1 / 5040.,
                                      1 / 362880.,
                                      1 / 39916800.,
                                      1 / 6227020800.,
                                      1 / 1307674368e3,
                                      1 / 355687428096e3,
                                      1 / 121645100408832e3,
                                      1 / 5109094217170944e4};
    static constexpr double kEven[] = {1 / 2.,
                                       1 / 24.,
                                       1 / 720.,
                                       1 / 40320.,
                                       1 / 3628800.,
                                       1 / 479001600.,
                                       1 / 87178291200.,
                                       1 / 20922789888e3,
                                       1 / 6402373705728e3,
                                       1 / 243290200817664e4};
    const T w = 0.25 * z, half_sinc = 1.0 + w * polynomial(kOdd, w);
    sinc = half_sinc + half_sinc * w * polynomial(kEven, w);
    cosine_excess = 2.0 * w * half_sinc * half_sinc;
  }

  T sinc, cosine_excess;
};

}  // namespace rprox
