// The singular values of chol(x)^-1 chol(y) by one-sided Jacobi. The factors are computed in
// double-double, since a factorisation in doubles alone perturbs the smallest eigenvalue by
// epsilon times the condition number.

#include "linalg/careful_pencil.hpp"

#include "linalg/cholesky.hpp"
#include "linalg/double_double.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

DoubleDouble minus_dot(DoubleDouble sum, Index n, const DoubleDouble* a, const DoubleDouble* b) {
  for (Index k = 0; k < n; ++k) sum = minus_product(sum, a[k], b[k]);
  return normalised(sum);
}

Buffer<DoubleDouble> precise_cholesky(Index n, const double* a) {
  Buffer<DoubleDouble> l(n * n);
  for (Index i = 0; i < n; ++i) {
    if (n > kInterruptibleSize / 3) checkpoint();
    for (Index j = 0; j <= i; ++j) {
      const DoubleDouble rest = minus_dot({a[i * n + j], 0}, j, l + i * n, l + j * n);
      l[i * n + j] = j == i ? square_root(rest) : quotient(rest, l[j * n + j]);
    }
  }
  return l;
}

// Row j of `columns` becomes column j of chol(x)^-1 chol(y).
void whitened_factor(Index n, const double* x, const double* y, double* columns) {
  const auto lx = precise_cholesky(n, x), ly = precise_cholesky(n, y);
  const Buffer<DoubleDouble> column(n);
  zero(n * n, columns);
  for (Index j = 0; j < n; ++j) {
    if (n > kInterruptibleSize / 3) checkpoint();
    for (Index i = j; i < n; ++i) {
      const DoubleDouble rest = minus_dot(ly[i * n + j], i - j, lx + i * n + j, column + j);
      column[i] = quotient(rest, lx[i * n + i]);
      columns[j * n + i] = column[i].high;
    }
  }
}

bool rotate_to_orthogonal(Index n, double* a, double* b) {
  const double aa = dot(n, a, a), bb = dot(n, b, b), ab = dot(n, a, b);
  if (!(std::abs(ab) > kEpsilon * std::sqrt(double(n) * aa) * std::sqrt(bb))) return false;
  const double cotangent = (bb - aa) / (2 * ab);
  const double t =
      std::copysign(1.0, cotangent) / (std::abs(cotangent) + std::hypot(1.0, cotangent));
  const double c = 1 / std::sqrt(1 + t * t), s = c * t;
  for (Index k = 0; k < n; ++k) {
    const double first = a[k];
    a[k] = c * first - s * b[k];
    b[k] = s * first + c * b[k];
  }
  return true;
}

bool orthogonalise_rows(Index n, double* rows) {
  for (int sweep = 0; sweep < 100; ++sweep) {
    bool rotated = false;
    for (Index i = 0; i < n; ++i) {
      if (n > kInterruptibleSize / 3) checkpoint();
      for (Index j = i + 1; j < n; ++j)
        rotated |= rotate_to_orthogonal(n, rows + i * n, rows + j * n);
    }
    if (!rotated) return true;
  }
  return false;
}

}  // namespace

void careful_pencil(Index n, const double* x, const double* y, double* logs, double* vectors) {
  const Vector own(vectors ? 0 : n * n);
  double* rows = vectors ? vectors : own.data();
  whitened_factor(n, x, y, rows);
  if (std::equal(x, x + n * n, y) && all_finite(n * n, rows)) return zero(n, logs);
  // A power of two takes the overall scale out without rounding.
  const double size = length(n * n, rows);
  const double unit = size > 0 && size < kInfinity ? std::ldexp(1.0, std::ilogb(size)) : kNaN;
  scale(n * n, 1 / unit, rows, rows);
  const bool converged = orthogonalise_rows(n, rows);
  for (Index k = 0; k < n; ++k) {
    const double singular_value = length(n, rows + k * n);
    logs[k] = converged ? 2 * std::log(singular_value * unit) : kNaN;
    scale(n, 1 / singular_value, rows + k * n, rows + k * n);
  }
}

}  // namespace rprox
