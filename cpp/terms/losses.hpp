#pragma once

#include "linalg/vectors.hpp"
#include "terms/row_form.hpp"

namespace rprox {

// The derivatives of a smooth loss rho(r) of a norm r, from the square of that norm.
template <class T>
struct LossSlopes {
  [[gnu::always_inline]] LossSlopes(RowKind kind, T square, T scale) {
    if (kind == RowKind::squares) return;
    const T ratio = square / (scale * scale), inverse = 1.0 / (1.0 + ratio);
    if (kind == RowKind::huber) {
      secant = ratio > 1.0 ? 1.0 / root(ratio) : secant;
      curvature = ratio > 1.0 ? T{} : curvature;
    } else if (kind == RowKind::cauchy) {
      secant = inverse;
      curvature = inverse * (2.0 * inverse - 1.0);
    } else {
      secant = inverse * inverse;
      curvature = secant * (4.0 * inverse - 3.0);
    }
  }

  T secant = splat<T>(1.0), curvature = splat<T>(1.0);  // rho'(r) / r and rho''(r)
};

template <class T>
[[gnu::always_inline]] inline T loss_value(RowKind kind, T square, T scale) {
  if (kind == RowKind::squares) return 0.5 * square;
  const T ratio = square / (scale * scale);
  if (kind == RowKind::huber)
    return ratio > 1.0 ? scale * (root(square) - 0.5 * scale) : 0.5 * square;
  if (kind == RowKind::cauchy) return 0.5 * scale * scale * shifted_logarithm(splat<T>(1.0), ratio);
  return 0.5 * square / (1.0 + ratio);
}

}  // namespace rprox
