#pragma once

// Matrix products. An entry errs by at most depth * epsilon * sum |a_ik b_kj|.

#include "linalg/complex.hpp"

namespace rprox {

// A row-major matrix or its conjugate transpose.
template <class Z>
struct View {
  View from(Index row, Index column) const {
    return {data + row * row_stride + column * column_stride, row_stride, column_stride, adjoint};
  }

  const Z* data;
  Index row_stride, column_stride;
  bool adjoint;
};

template <class Z>
View<Z> plain(const Z* data, Index columns) {
  return {data, columns, 1, false};
}
template <class Z>
View<Z> adjoint(const Z* data, Index columns) {
  return {data, 1, columns, true};
}

// Structure that lets a product skip work.
enum Structure : unsigned {
  kGeneral = 0,
  kLeftIsLower = 1,    // the left factor holds zeros above its diagonal
  kLowerHalfOnly = 2,  // the result above the diagonal is left undefined
  kRightIsUpper = 4,
  kRightIsLower = 8,
  kRough = 16,  // the range and the epsilon of floats are enough
};

// c = a b, with a rows x depth and c row-major. A complex left factor must be plain.
void multiply_rectangular(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                          double* c, unsigned structure = kGeneral);
void multiply_rectangular(Index rows, Index columns, Index depth, View<Complex<double>> a,
                          View<Complex<double>> b, Complex<double>* c,
                          unsigned structure = kGeneral);

// c = a b for n x n matrices. A factor of doubles is shared by all slots of the other.
template <class A, class B, class Z>
void multiply(Index n, View<A> a, View<B> b, Z* c, unsigned structure = kGeneral);

// One tile of an n x n result, summed in registers.
template <int Rows, int Columns, bool ConjugateRight, class A, class B, class Z>
[[gnu::always_inline]] inline void multiply_tile(Index n, Index depth, View<A> a, View<B> b, Z* c) {
  Z sums[Rows][Columns];
#pragma GCC unroll 4
  for (auto& line : sums) {
    for (Z& sum : line) sum = Z{};
  }
  for (Index k = 0; k < depth; ++k, a.data += a.column_stride, b.data += b.row_stride) {
#pragma GCC unroll 4
    for (int i = 0; i < Rows; ++i) {
      const Z left = splat_number<Z>(a.data[i * a.row_stride]);
#pragma GCC unroll 4
      for (int j = 0; j < Columns; ++j) {
        const Z right = splat_number<Z>(b.data[j * b.column_stride]);
        add_product(sums[i][j], left, ConjugateRight ? conjugate(right) : right);
      }
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
    for (int j = 0; j < Columns; ++j) c[i * n + j] = sums[i][j];
  }
}

template <class A, class B, class T>
[[gnu::always_inline]] inline void multiply(Three n, View<A> a, View<B> b, T* c,
                                            unsigned = kGeneral) {
  multiply_tile<3, 3, false>(n, n, a, b, c);
}

template <class Z, class Size>
void mirror_lower(Size n, Z* a) {
  // In strips, so that the columns that are written stay in cache.
  for (Index left = 0; left < n; left += 8) {
    for (Index i = left + 1; i < n; ++i) {
      for (Index j = left; j < std::min(i, left + 8); ++j) a[j * n + i] = conjugate(a[i * n + j]);
    }
  }
  for (Index i = 0; kIsComplex<Z> && i < n; ++i) a[i * n + i] = from_real<Z>(real(a[i * n + i]));
}

// The last tiles overlap the others, where averaging again changes nothing.
inline void symmetrise_by_tiles(Index n, double* a) {
  for (Index row = 0; row < n; row += kLanes) {
    for (Index column = 0; column <= row; column += kLanes) {
      const Index i = std::min<Index>(row, n - kLanes), j = std::min<Index>(column, n - kLanes);
      Lane tile[kLanes];
      for (int r = 0; r < kLanes; ++r) tile[r] = load(a + (j + r) * n + i);
      transpose_slots(tile);
      for (int r = 0; r < kLanes; ++r) tile[r] = 0.5 * (tile[r] + load(a + (i + r) * n + j));
      for (int r = 0; r < kLanes; ++r) store(a + (i + r) * n + j, tile[r]);
      transpose_slots(tile);
      for (int r = 0; r < kLanes; ++r) store(a + (j + r) * n + i, tile[r]);
    }
  }
}

// Replaces a by its Hermitian part.
template <class Z, class Size>
void symmetrise(Size n, Z* a) {
  if constexpr (std::is_same_v<Z, double>) {
    if (n >= 2 * kLanes) return symmetrise_by_tiles(n, a);
  }
  const auto half = splat<RealOf<Z>>(0.5);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < i + kIsComplex<Z>; ++j) {
      const Z mean = half * (a[i * n + j] + conjugate(a[j * n + i]));
      a[j * n + i] = conjugate(mean);
      a[i * n + j] = mean;
    }
  }
}

// The lower half of a s a^H for a full Hermitian s. `out` may be s.
template <class A, class Z, class Size>
inline void congruence(Size n, View<A> a, const Z* s, Z* work, Z* out,
                       unsigned precision = kGeneral) {
  multiply(n, a, plain(s, n), work, precision);
  multiply(n, a, adjoint(work, n), out, kLowerHalfOnly | precision);
}

// The same for a lower triangular l, in a third of the work.
template <class A, class Z, class Size>
inline void triangular_congruence(Size n, const A* l, const Z* s, Z* work, Z* out,
                                  unsigned precision = kGeneral) {
  multiply(n, plain(l, n), plain(s, n), work, kLeftIsLower | kLowerHalfOnly | precision);
  multiply(n, plain<Z>(work, n), adjoint(l, n), out, kRightIsUpper | kLowerHalfOnly | precision);
}

// The lower half of the sum of values[k] z_k z_k^T over the rows z_k of a real z.
template <class T, class Size>
inline void assemble(Size n, const T* z, const T* values, T* work, T* out) {
  for (Index k = 0; k < n; ++k) scale(n, values[k], z + k * n, work + k * n);
  multiply(n, adjoint(z, n), plain<T>(work, n), out, kLowerHalfOnly);
}

}  // namespace rprox
