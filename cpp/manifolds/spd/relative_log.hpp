#pragma once

// The logarithm of one positive definite matrix relative to another, with its error.

#include "linalg/careful_pencil.hpp"
#include "linalg/cholesky.hpp"
#include "linalg/matrix_log.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "manifolds/spd/layout.hpp"

namespace rprox {

// A base point x = l l^H. The frame coordinates of a tangent vector V are l^-1 V l^-H.
template <class Z>
struct Whitener {
  using T = RealOf<Z>;

  template <class Size>
  Whitener(Size n, Buffer<Z> matrix) : x(std::move(matrix)), factors(2 * n * n + n) {
    l = factors;
    inverse = l + n * n;
    precision = parts(inverse + n * n);
    cholesky_with_inverse<Z>(n, x, l, inverse);
    for (Index i = 0; i < n; ++i) {
      const Z* __restrict row = inverse + i * n;
      for (Index j = 0; j < i; ++j) precision[j] += real_product(row[j], row[j]);
      precision[i] = real_product(row[i], row[i]);
    }
    for (Index j = 0; j < n; ++j) conditioning += precision[j] * real(x[j * n + j]);
  }

  // The trace of the inverse of x scaled to a unit diagonal: how much whitening magnifies
  // rounding errors, whatever the units of the channels.
  T conditioning{};
  Buffer<Z> x, factors;
  Z *l, *inverse;
  T* precision;  // the diagonal of the inverse of x
};

// Whitens in single precision. The channels are first scaled to a unit diagonal of x, which brings
// any units into the range of floats.
template <class Z>
class RoughWhitener {
 public:
  RoughWhitener(Index order, const Whitener<Z>& base)
      : n(order), x_(base.x), scales_(n * kParts<Z>), inverse_(n * n) {
    for (Index k = 0; k < n * kParts<Z>; ++k)
      scales_[k] = inverse_root(real(x_[k / kParts<Z> * (n + 1)]));
    const Index width = n * kParts<Z>;
    for (Index i = 0; i < n; ++i) {
      for_lanes(width, [&](auto read, Index at, Index slots) RPROX_INLINE {
        store_first(parts(inverse_ + i * n) + at,
                    read(parts(base.inverse + i * n)) / read(scales_.data()), slots);
      });
    }
  }

  // The lower half of l^-1 (y - shift x) l^-H. The asymmetry of a point is left in, as noise.
  void whiten(const double* y, double shift, Z* work, Z* out) const {
    const Index width = n * kParts<Z>;
    for (Index i = 0; i < n; ++i) {
      const double own = scales_[i * kParts<Z>];
      for_lanes(width, [&](auto read, Index at, Index slots) RPROX_INLINE {
        const Lane entry = read(y + i * width) - shift * read(parts(x_ + i * n));
        store_first(parts(out + i * n) + at, own * read(scales_.data()) * entry, slots);
      });
    }
    triangular_congruence<Z, Z>(n, inverse_, out, work, out, kRough);
  }

 private:
  const Index n;
  const Z* const x_;
  const Vector scales_;
  const Buffer<Z> inverse_;
};

// l^-1 y l^-H for a matrix y of the user's, and then its logarithm in the same place.
template <class Sizes, class Base, class T>
class RelativeLog {
 public:
  using Z = Number<T, Sizes::complex>;

  [[gnu::always_inline]] RelativeLog(const MatrixLayout<Sizes>& layout, const Whitener<Base>& base,
                                     Items y, Index used,
                                     const RoughWhitener<Base>* rough = nullptr)
      : layout_(layout), n(layout.n), base_(base), y_(y), used_(used), space_(2 * layout.area) {
    Z* a = log.matrix = space_;
    const Z* given = a;
    if constexpr (kWidth<T> == 1) {
      given = reinterpret_cast<const Z*>(y[0]);
    } else {
      layout.template read_raw<T>(y, used, a);
    }
    for (Index i = 0; i < n; ++i) diagonal_trace_ += real(given[i * n + i]) * base.precision[i];
    // Whitening y - x keeps the digits of a small distance, and is safe unless y is much smaller.
    const T shift = log.shift = diagonal_trace_ > 0.5 * base.conditioning ? splat<T>(1.0) : T{};
    const Base* __restrict x = base.x;
    if constexpr (kWidth<T> == 1) {
      is_rough = rough && try_whitening(*rough);
      if (is_rough) return;
      layout.template read_raw<T>(y, used, a);
      symmetrise(n, a);
      add_scaled(layout.size, -shift, parts(x), parts(a));
    } else {
      const T half = splat<T>(0.5);
      for (Index i = 0, order = n; i < order; ++i) {
        for (Index j = 0; j <= i; ++j) {
          const Z mean = half * (a[i * order + j] + conjugate(a[j * order + i]));
          const Z entry = mean - shift * splat_number<Z>(x[i * order + j]);
          a[j * order + i] = conjugate(entry);
          a[i * order + j] = entry;
        }
      }
    }
    triangular_congruence(n, base.inverse, a, a + layout.area, a);
  }

  // What rounding may have done to the logarithm of the smallest eigenvalue.
  T rounding_error(double epsilon = kEpsilon) const {
    const T error =
        (kEpsilon / std::sqrt(double(n)) * diagonal_trace_ + epsilon * log.greatest) / log.least;
    return (log.least > 0.0 ? error + 0.0 * log.norm : T{}) > 0.0 ? error : splat<T>(kInfinity);
  }

  // Fills `log`. Slots whose error would pass allowed(log) are redone by careful_pencil. Returns
  // the error that is left, apart from the truncation.
  template <class Allowed>
  T take(const Allowed& allowed, double truncation, bool norm_only) {
    if constexpr (std::is_same_v<Sizes, TensorSize>) {
      T logs[3], vectors[9];
      const T error = take_spectrum(allowed, logs, norm_only ? nullptr : vectors);
      if (!norm_only) assemble<T>(n, vectors, logs, space_ + 9, log.matrix);
      return error;
    } else {
      matrix_log(n, log, truncation, norm_only);
      return mend(allowed(log), !norm_only, [&](Index i, const double* logs, const double* z) {
        if (!norm_only) layout_.from_real_spectrum(z, logs, log.matrix, i);
      });
    }
  }

  // The same as logarithms of eigenvalues, and eigenvectors as rows (null to skip them).
  template <class Allowed>
  T take_spectrum(const Allowed& allowed, T* logs, T* vectors) {
    symmetric_eigen<T>(n, log.matrix, logs, vectors);
    T least = logs[0], greatest = logs[0];
    for (Index i = 0; i < n; ++i) {
      least = smaller(least, logs[i]);
      greatest = larger(greatest, logs[i]);
      logs[i] = shifted_logarithm(log.shift, logs[i]);
    }
    log.least = log.shift + least;
    log.greatest = log.shift + greatest;
    log.norm = root(dot(n, logs, logs));
    return mend(allowed(log), vectors, [&](Index i, const double* values, const double* z) {
      for (Index k = 0; k < n; ++k) set_slot(logs[k], i, values[k]);
      for (Index k = 0; vectors && k < n * n; ++k) set_slot(vectors[k], i, z[k]);
    });
  }

  MatrixLog<Z> log{};
  bool is_rough = false;  // whitened in single precision, which `take` cannot mend

 private:
  // Floats serve a matrix whose size is not too far from that of the base.
  bool try_whitening(const RoughWhitener<Base>& rough) {
    if constexpr (std::is_same_v<Base, Z>) {
      const double size = diagonal_trace_ / base_.conditioning;
      if (!(size > 1e-6 && size < 1e6)) return false;
      rough.whiten(y_[0], log.shift, log.matrix + layout_.area, log.matrix);
      return true;
    }
    return false;
  }

  template <class Store>
  [[gnu::always_inline]] T mend(T allowed, bool with_vectors, const Store& store) {
    const T error = rounding_error();
    const auto acceptable = error <= allowed;
    return any(acceptable == 0) ? redo(error, acceptable, with_vectors, store) : error;
  }

  template <class Mask, class Store>
  [[gnu::noinline]] T redo(T error, Mask acceptable, bool with_vectors, const Store& store) {
    const Index order = layout_.real_order();
    const Vector logs(order), vectors(with_vectors ? order * order : 0);
    for (Index i = 0; i < kWidth<T>; ++i) {
      if (slot(acceptable, i)) continue;
      // Slots past the end are copies of the first, and need only be finite.
      zero(order, logs.data());
      if (with_vectors) zero(order * order, vectors.data());
      if (i < used_) {
        const Vector y = layout_.to_real(layout_.template read<double>(y_[i], 1).data(), 0);
        careful_pencil(order, layout_.to_real(base_.x.data(), i), y, logs, vectors);
      }
      store(i, logs, vectors);
      set_slot(log.norm, i, std::sqrt(dot(order, logs, logs) * double(n) / double(order)));
      set_slot(error, i, kEpsilon * std::sqrt(double(n) * slot(base_.conditioning, i)));
    }
    return error;
  }

  const MatrixLayout<Sizes>& layout_;
  const decltype(Sizes::n) n;
  const Whitener<Base>& base_;
  const Items y_;
  const Index used_;
  const Buffer<Z> space_;
  T diagonal_trace_{};
};

template <bool IsComplex>
std::unique_ptr<DistanceSum> make_matrix_distance_sum(
    const Manifold& manifold, const MatrixLayout<AnyMatrixSize<IsComplex>>& layout,
    const WeightedPoints& points);
std::unique_ptr<DistanceSum> make_matrix_distance_sum(const Manifold& manifold,
                                                      const MatrixLayout<TensorSize>& layout,
                                                      const WeightedPoints& points);

}  // namespace rprox
