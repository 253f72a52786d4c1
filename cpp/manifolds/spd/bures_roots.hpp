#pragma once

// The quick way to Bures-Wasserstein logs and distances, for many matrices B at one A = c c^T. With
// the root R of c^T B c, the squared distance is tr A + tr B - 2 tr R, and the log has the
// generator S = c^-T R c^-1 - I. That squares the condition and cancels for close pairs, so each
// result comes with its error, and BuresFrame takes those that are too large. Pivots make c^T B c a
// graded matrix, whose root is usually far more accurate than its condition tells, so a probe
// measures the error.

#include <optional>

#include "manifolds/spd/bures_frame.hpp"
#include "manifolds/spd/relative_log.hpp"
#include "manifolds/spd/spectrum.hpp"

namespace rprox {

class BuresBase {
 public:
  BuresBase(const RealLayout& matrices, const double* point)
      : layout(matrices),
        n(layout.n),
        x_(point),
        factor_(n * n),
        inverse_(n * n),
        noise_(n),
        channels_(n) {
    for (Index i = 0; i < n; ++i) trace += point[i * (n + 1)], noise_[i] = std::cos(double(i * i));
    if (factorise() || frame().rank == n || frame().rank == 0) return;
    // A null space that both matrices share may be filled alike, which changes nothing.
    const Index rank = frame().rank;
    const double* null = frame().axes() + rank * n;
    filler_ = Vector(n * n), probe_ = Vector(n, 0.0);
    multiply_rectangular(n, n, n - rank, adjoint(null, n), plain(null, n), filler_);
    scale<double>(n * n, trace / double(n), filler_, filler_);
    for (Index k = 0; k < n - rank; ++k) add_scaled<double>(n, noise_[k], null + k * n, probe_);
    factorise();
  }

  const BuresFrame& frame() const {
    if (!frame_) frame_.emplace(n, x_);
    return *frame_;
  }

  template <class T>
  struct Roots {
    Buffer<T> space;
    MatrixRoot<T> root{};
    T square{};                     // of the distance
    T square_error{}, log_error{};  // infinite or NaN where the rest is void
  };

  template <class T>
  Roots<T> roots(Items y, Index used) const {
    Roots<T> found{Buffer<T>(2 * n * n + 4 * n)};
    MatrixRoot<T>& r = found.root;
    T *a = r.matrix = found.space, *given = a + n * n, own{}, leak{};
    layout.read_raw<T>(y, used, given);
    symmetrise(n, given);
    for (Index i = 0; i < n; ++i) own += given[i * (n + 1)];
    const T filled = filler_ ? fill(given, own, leak) : T{};
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j) a[i * n + j] = given[channels_[i] * n + channels_[j]];
    }
    triangular_congruence(n, factor_.data(), a, given, a);
    const T error = take_root(r, given + n * n);
    const double unit = std::sqrt(trace);
    const T traces = trace + own + 2.0 * filled;
    found.square = traces - 2.0 * unit * r.trace;
    found.log_error = error + (leak + kRounding * own) * (inverse_norm_ / unit);
    // An error that is far above rounding lies in small eigenvalues, which add less to the trace.
    const T share = smaller(root(root(kEpsilon * root(traces) / (error + 1e-300))), splat<T>(1.0));
    found.square_error = 2.0 * (unit * error * share + leak) + 8 * kEpsilon * traces;
    return found;
  }

  // The frame coordinates of a sum of logs, from the lower half of that of their `factor` times
  // `matrix`, which it destroys. The logs have weights that add up to `total`.
  void logs_from_roots(double* roots, double total, double* out) const {
    mirror_lower(n, roots);
    triangular_congruence(n, inverse_.data(), roots, out, roots);
    mirror_lower(n, roots);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j)
        out[channels_[i] * n + channels_[j]] =
            roots[i * n + j] / std::sqrt(trace) - (i == j ? total : 0);
    }
    frame().from_generator(out, out);
  }

  const RealLayout& layout;
  const Index n;
  double trace = 0;
  double resolution = 0;
  bool is_usable = false;  // else all is left to the frame

 private:
  static constexpr double kRounding = 0.1 * kEpsilon;  // of one entry of B, over its trace

  // Returns the error of the log. An error E of the square changes entry (i, j) of the log by at
  // most g_i E_ij g_j / 2, with g_i^-4 = a_ii f_ii^2, if both matrices are as good as their
  // diagonals.
  template <class T>
  T take_root(MatrixRoot<T>& r, T* space) const {
    T *a = r.matrix, *g = space, *z = g + n, *rest = z + n, *half = rest + n;
    const auto add_times = [&](const T* v, T factor, T* out) {
      for (Index i = 0; i < n; ++i) {
        out[i] += factor * dot(i + 1, a + i * n, v);
        add_scaled(i, factor * v[i], a + i * n, out);
      }
    };
    T least = a[0], squares{};
    for (Index i = 0; i < n; ++i) {
      least = smaller(least, a[i * (n + 1)]);
      g[i] = inverse_root(root(a[i * (n + 1)]) * factor_[i * (n + 1)]);
      z[i] = noise_[i] * g[i];
      rest[i] = half[i] = T{};
    }
    add_times(z, splat<T>(-1.0), rest);
    matrix_root(n, r);
    add_times(z, r.factor, half);
    add_times(half, r.factor, rest);
    for (Index i = 0; i < n; ++i) squares += (g[i] * rest[i]) * (g[i] * rest[i]);
    return r.least > 0.0 ? 0.5 * root(squares * (least / r.least)) : splat<T>(kInfinity);
  }

  // With the channels in their order, A / trace = f^T f for a lower triangular f whose diagonal
  // grows. It is Cholesky's factor with pivots, in reverse.
  bool factorise() {
    const Index last = n * n - 1;
    const Vector filled(n * n);
    for (Index k = 0; k <= last; ++k) filled[k] = (x_[k] + (filler_ ? filler_[k] : 0)) / trace;
    symmetrise(n, filled.data());
    order_channels(filled);
    Vector reversed(n * n);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j)
        reversed[last - i * n - j] = filled[channels_[i] * n + channels_[j]];
    }
    const Whitener<double> own(n, std::move(reversed));
    double precision = 0, moves = 0;
    for (Index i = 0; i < n; ++i) {
      precision += own.precision[i];
      moves += own.x[i * (n + 1)] * std::sqrt(own.precision[i]);
      for (Index j = 0; j < n; ++j) {
        factor_[i * n + j] = own.l[last - j * n - i];
        inverse_[i * n + j] = own.inverse[last - j * n - i];
      }
    }
    inverse_norm_ = std::sqrt(precision);
    is_usable = own.conditioning * negligible_variance(n) < 1;
    resolution =
        std::sqrt(trace) * (is_usable ? kEpsilon * moves : std::sqrt(kEpsilon) / double(n));
    return is_usable;
  }

  // The last is the one of greatest variance, and so on with what the others have left.
  void order_channels(const double* a) {
    const Vector rows(n * n), rest(n);
    for (Index i = 0; i < n; ++i) rest[i] = a[i * (n + 1)], channels_[i] = i;
    for (Index k = n - 1; k > 0; --k) {
      if (n > kInterruptibleSize) checkpoint();
      const auto is_less = [&](Index i, Index j) { return rest[i] < rest[j]; };
      std::swap(channels_[k], *std::max_element(channels_.data(), channels_ + k + 1, is_less));
      const Index pivot = channels_[k];
      double* row = rows + k * n;
      copy(n, a + pivot * n, row);
      for (Index j = k + 1; j < n; ++j)
        add_scaled<double>(n, -rows[j * n + pivot], rows + j * n, row);
      scale(n, 1 / std::sqrt(rest[pivot]), row, row);
      for (Index i = 0; i < n; ++i) rest[i] -= row[i] * row[i];
    }
  }

  // Returns the trace that it adds. `leak` tells how far the null space is from being shared.
  template <class T>
  T fill(T* a, T own, T& leak) const {
    T variance{}, squares{};
    double added = 0;
    for (Index i = 0; i < n; ++i) {
      T image{};
      for (Index j = 0, k = i * n; j < n; ++j, ++k) {
        image += probe_[j] * a[k];
        variance += filler_[k] * a[k];
        a[k] += filler_[k];
      }
      squares += image * image;
      added += filler_[i * (n + 1)];
    }
    leak = variance * (double(n) / trace) <= negligible_variance(1) * own ? root(squares)
                                                                          : splat<T>(kInfinity);
    return splat<T>(added);
  }

  const double* const x_;
  const Vector factor_, inverse_;
  const Vector noise_;  // a vector that is unrelated to any data
  const Buffer<Index> channels_;
  Vector filler_, probe_;  // a multiple of the projection on the null space, and a vector in it
  double inverse_norm_ = 0;
  mutable std::optional<BuresFrame> frame_;
};

}  // namespace rprox
