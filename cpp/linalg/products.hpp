#pragma once

// Matrix products. An entry errs by at most depth * epsilon * sum |a_ik b_kj|.

#include "linalg/vectors.hpp"

namespace rprox {

// A row-major matrix or its transpose.
template <class T>
struct View {
  const T* data;
  Index row_stride, column_stride;
};

template <class T>
View<T> plain(const T* data, Index columns) {
  return {data, columns, 1};
}
template <class T>
View<T> transposed(const T* data, Index columns) {
  return {data, 1, columns};
}

// Structure that lets a product skip work.
enum Structure : unsigned {
  kGeneral = 0,
  kLeftIsLower = 1,    // the left factor holds zeros above its diagonal
  kLowerHalfOnly = 2,  // the result above the diagonal is left undefined
};

// c = a b, with a rows x depth and c row-major.
void multiply_rectangular(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                          double* c, unsigned structure = kGeneral);
// The same by Eigen, whose cache blocking wins when the depth is large.
void multiply_blocked(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                      double* c);

// c = a b for n x n matrices. A left factor of doubles is shared by all slots.
void multiply(Index n, View<double> a, View<double> b, double* c, unsigned structure = kGeneral);
void multiply(Index n, View<double> a, View<Lane> b, Lane* c, unsigned structure = kGeneral);
void multiply(Index n, View<Lane> a, View<Lane> b, Lane* c, unsigned structure = kGeneral);

// One tile of an n x n result, summed in registers.
template <int Rows, int Columns, class A, class T>
[[gnu::always_inline]] inline void multiply_tile(Index n, Index depth, View<A> a, View<T> b, T* c) {
  T sums[Rows][Columns];
#pragma GCC unroll 4
  for (auto& line : sums) {
    for (T& sum : line) sum = T{};
  }
  for (Index k = 0; k < depth; ++k, a.data += a.column_stride, b.data += b.row_stride) {
#pragma GCC unroll 4
    for (int i = 0; i < Rows; ++i) {
      const T left = splat<T>(a.data[i * a.row_stride]);
#pragma GCC unroll 4
      for (int j = 0; j < Columns; ++j) sums[i][j] += left * b.data[j * b.column_stride];
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
    for (int j = 0; j < Columns; ++j) c[i * n + j] = sums[i][j];
  }
}

template <class A, class T>
[[gnu::always_inline]] inline void multiply(Three n, View<A> a, View<T> b, T* c,
                                            unsigned = kGeneral) {
  multiply_tile<3, 3>(n, n, a, b, c);
}

template <class T, class Size>
void mirror_lower(Size n, T* a) {
  for (Index i = 1; i < n; ++i) {
    for (Index j = 0; j < i; ++j) a[j * n + i] = a[i * n + j];
  }
}

// The lower half of a s a^T for a full symmetric s. `out` may be s.
template <class A, class T, class Size>
inline void congruence(Size n, View<A> a, const T* s, T* work, T* out,
                       unsigned structure = kGeneral) {
  multiply(n, a, plain(s, n), work, structure);
  multiply(n, a, transposed(work, n), out, structure | kLowerHalfOnly);
}

// The lower half of the sum of values[k] z_k z_k^T over the rows z_k of z.
template <class T, class Size>
inline void assemble(Size n, const T* z, const T* values, T* work, T* out) {
  for (Index k = 0; k < n; ++k) scale(n, values[k], z + k * n, work + k * n);
  multiply(n, transposed(z, n), plain(work, n), out, kLowerHalfOnly);
}

}  // namespace rprox
