#pragma once

// The steps that all operations on positive definite matrices are made of, for one matrix
// (T = double) or a Lane of them.

#include "linalg/careful_pencil.hpp"
#include "linalg/cholesky.hpp"
#include "linalg/products.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "manifolds/manifold.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

struct AnyMatrixSize {
  AnyMatrixSize(Index order, bool is_complex)
      : rows(order),
        n(is_complex ? 2 * order : order),
        size(rows * n),
        area(n * n),
        complex(is_complex) {}

  Index rows, n, size, area;  // size: the doubles in one of the user's matrices
  bool complex;
};

// Diffusion tensors come by the million and are mostly loop overhead, so their size is compiled in.
struct TensorSize {
  static constexpr Three rows{}, n{};
  static constexpr Index size = 9, area = 9;
  static constexpr bool complex = false;
};

// Moves matrices between the user's arrays and real symmetric working matrices of size n.
// A complex entry a + bi becomes the block [[a, -b], [b, a]]. That map respects products,
// Cholesky factors and matrix functions, and doubles every eigenvalue's multiplicity.
template <class Sizes>
struct MatrixLayout : Sizes {
  using Sizes::area, Sizes::complex, Sizes::n, Sizes::rows, Sizes::size;

  // Whether `count` matrices are quicker a Lane at a time. Large ones are not: a Lane of them
  // leaves the cache, while a single one fills the registers by itself.
  bool use_lanes(Index count) const {
    if (n > (kLanes == 2 ? 32 : 64)) return false;
    return count >= (n <= 16 ? 2 : 1 + kLanes * (n + 24) / 128);
  }

  // Calls body(T{}, first, used) with T = Lane or double.
  template <class Body>
  void in_packs(Index count, const Body& body) const {
    Index first = 0;
    for (; first < count && use_lanes(count - first); first += kLanes) {
      body(Lane{}, first, std::min<Index>(kLanes, count - first));
    }
    for (; first < count; ++first) body(0.0, first, 1);
  }

  // Not symmetrised. Slots past `used` repeat the first item.
  template <class T>
  void read_raw(Items x, Index used, T* a) const {
    if constexpr (kWidth<T> == 1) {
      copy(size, x[0], a);
    } else {
      const double* items[kLanes];
      for (int i = 0; i < kLanes; ++i) items[i] = x[i < used ? i : 0];
      for_lanes(size, [&](auto read, Index at, Index slots) RPROX_INLINE {
        Lane block[kLanes];
        for (int i = 0; i < kLanes; ++i) block[i] = read(items[i]);
        transpose_slots(block);
        for (int i = 0; i < kLanes; ++i) {
          if (i < slots) a[at + i] = block[i];
        }
      });
    }
    if (!complex) return;
    // Backwards, since the blocks take twice the room.
    for (Index i = rows - 1; i >= 0; --i) {
      for (Index j = n - 2; j >= 0; j -= 2) {
        const T real = a[i * n + j], imaginary = a[i * n + j + 1];
        T* block = a + 2 * i * n + j;
        block[0] = block[n + 1] = real;
        block[1] = -imaginary;
        block[n] = imaginary;
      }
    }
  }

  template <class T>
  void symmetrise(T* a) const {
    for (Index i = 1; i < n; ++i) {
      for (Index j = 0; j < i; ++j)
        a[j * n + i] = a[i * n + j] = 0.5 * (a[i * n + j] + a[j * n + i]);
    }
  }

  template <class T>
  Buffer<T> read(Items x, Index used) const {
    Buffer<T> a(area);
    read_raw(x, used, a.data());
    symmetrise(a.data());
    return a;
  }

  // Writes the exactly symmetric matrices whose lower half is in `a`, which is destroyed.
  template <class T>
  void write(T* a, Index used, double* out, Index stride) const {
    mirror_lower(n, a);
    for (Index i = 0; complex && i < rows; ++i) {
      for (Index j = 0; j < n; j += 2) {
        const T* block = a + 2 * i * n + j;
        const T real = 0.5 * (block[0] + block[n + 1]), imaginary = 0.5 * (block[n] - block[1]);
        a[i * n + j] = real;
        a[i * n + j + 1] = imaginary;
      }
    }
    if constexpr (kWidth<T> == 1) {
      copy(size, a, out);
    } else {
      for_lanes(size, [&](auto, Index at, Index slots) RPROX_INLINE {
        Lane block[kLanes];
        for (int i = 0; i < kLanes; ++i) block[i] = i < slots ? a[at + i] : Lane{};
        transpose_slots(block);
        for (int i = 0; i < kLanes; ++i) {
          if (i < used) store_first(out + i * stride + at, block[i], slots);
        }
      });
    }
  }

  template <class T>
  T distance(const T* logs) const {
    return root((complex ? 0.5 : 1.0) * dot(n, logs, logs));
  }
};

// A base point x = l l^T. The frame coordinates of a tangent vector V are l^-1 V l^-T.
template <class T>
struct Whitener {
  template <class Size>
  Whitener(Size n, Buffer<T> matrix) : x(std::move(matrix)), factors(2 * n * n + n) {
    l = factors;
    inverse = l + n * n;
    precision = inverse + n * n;
    cholesky_with_inverse<T>(n, x, l, inverse);
    for (Index j = 0; j < n; ++j) {
      T sum{};
      for (Index i = j; i < n; ++i) sum += inverse[i * n + j] * inverse[i * n + j];
      precision[j] = sum;
      conditioning += sum * x[j * n + j];
    }
  }

  // The trace of the inverse of x scaled to a unit diagonal: how much whitening magnifies
  // rounding errors, whatever the units of the channels.
  T conditioning{};
  Buffer<T> x, factors;
  T *l, *inverse, *precision;  // precision: the diagonal of the inverse of x
};

// Logarithms of the eigenvalues of l^-1 y l^-T, and its eigenvectors as rows (null to skip).
// Slots whose error would pass `accuracy` are redone by careful_pencil. Returns the error left.
template <class Base, class T, class Size>
T log_spectrum(Size n, const Whitener<Base>& base, const T* y, Index used, T accuracy, T* logs,
               T* vectors) {
  const Index area = n * n;
  const Buffer<T> work(2 * area);
  T diagonal_trace{};
  for (Index i = 0; i < n; ++i) diagonal_trace += y[i * n + i] * base.precision[i];
  // Whitening y - x keeps the digits of a small distance, and is safe unless y is much smaller.
  const T shift = diagonal_trace > 0.5 * base.conditioning ? splat<T>(1.0) : T{};
  for (Index k = 0; k < area; ++k) work[k] = y[k] - shift * base.x[k];
  congruence(n, plain(base.inverse, n), work.data(), work + area, work.data(), kLeftIsLower);
  symmetric_eigen<T>(n, work, logs, vectors);

  T least = logs[0], greatest = logs[0], nan_probe{};
  for (Index i = 0; i < n; ++i) {
    least = smaller(least, logs[i]);
    greatest = larger(greatest, logs[i]);
    nan_probe += 0.0 * logs[i];
    logs[i] = shifted_logarithm(shift, logs[i]);
  }
  T error =
      kEpsilon * (diagonal_trace / std::sqrt(double(n)) + (shift + greatest)) / (shift + least);
  error = error + nan_probe > 0.0 ? error : splat<T>(kInfinity);
  if (!any(error > accuracy)) return error;

  const Vector single(3 * area + n);
  double *x_one = single, *y_one = x_one + area, *vectors_one = y_one + area;
  double* logs_one = vectors_one + area;
  for (Index i = 0; i < kWidth<T>; ++i) {
    if (slot(error <= accuracy, i)) continue;
    if (i < used) {
      for (Index k = 0; k < area; ++k) {
        x_one[k] = slot(base.x[k], i);
        y_one[k] = slot(y[k], i);
      }
      careful_pencil(n, x_one, y_one, logs_one, vectors ? vectors_one : nullptr);
    } else {
      zero(area + n, vectors_one);
    }
    for (Index k = 0; k < n; ++k) set_slot(logs[k], i, logs_one[k]);
    for (Index k = 0; vectors && k < area; ++k) set_slot(vectors[k], i, vectors_one[k]);
    set_slot(error, i, kEpsilon * std::sqrt(double(n) * slot(base.conditioning, i)));
  }
  return error;
}

template <class Sizes>
std::unique_ptr<DistanceSum> make_positive_definite_distance_sum(const Manifold& manifold,
                                                                 const MatrixLayout<Sizes>& layout,
                                                                 const WeightedPoints& points);

}  // namespace rprox
