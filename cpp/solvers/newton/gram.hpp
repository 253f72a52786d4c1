#pragma once

// The lower half of A^T weights A, for a dense block A of `rows` x n entries.

#include "linalg/products.hpp"
#include "runtime/call.hpp"
#include "solvers/newton/tangent_matrix.hpp"

namespace rprox {

inline constexpr Index kSmallGram = 12;  // a wider block of one problem takes a matrix product
inline constexpr Index kGramRows = 256;  // that such a product takes at a time

// From one row of the result to the next.
template <class T>
Index gram_stride(Index n) {
  return kWidth<T> > 1 ? n : divide_up(n, kLanes) * kLanes;
}
inline Index gram_room(Index n) { return gram_stride<double>(n) * (n + 2); }

// One problem in each lane. Four rows at a time, so that the sums are loaded and stored less often.
inline void write_diagonal_gram(const Lane* diagonal, Index rows, Index n, const Lane* entries,
                                Lane* sums) {
  zero(n * n, sums);
  Index row = 0;
  for (; row + 4 <= rows; row += 4) {
    const Lane *a = entries + row * n, *b = a + n, *c = b + n, *d = c + n, *own = diagonal + row;
    for (Index i = 0; i < n; ++i) {
      const Lane ai = own[0] * a[i], bi = own[1] * b[i], ci = own[2] * c[i], di = own[3] * d[i];
      for (Index j = 0; j <= i; ++j)
        sums[i * n + j] += (ai * a[j] + bi * b[j]) + (ci * c[j] + di * d[j]);
    }
  }
  for (; row < rows; ++row) {
    const Lane* own = entries + row * n;
    for (Index i = 0; i < n; ++i)
      add_scaled<Lane>(i + 1, diagonal[row] * own[i], own, sums + i * n);
  }
}

inline void write_diagonal_gram(const double* diagonal, Index rows, Index n, const double* entries,
                                double* sums) {
  const Index stride = gram_stride<double>(n);
  if (n <= kSmallGram || rows < 4) {
    return for_lanes(n, [&](auto read, Index j, Index) RPROX_INLINE {
      for (Index top = j; top < n; top += 6) {
        Index own[6];
        Lane parts[6] = {};
        for (int i = 0; i < 6; ++i) own[i] = std::min(top + i, n - 1);
        for (Index k = 0; k < rows; ++k) {
          const Lane weighted = diagonal[k] * read(entries + k * n);
#pragma GCC unroll 6
          for (int i = 0; i < 6; ++i) parts[i] += entries[k * n + own[i]] * weighted;
        }
#pragma GCC unroll 6
        for (int i = 0; i < 6; ++i) store(sums + own[i] * stride + j, parts[i]);
      }
    });
  }
  zero(n * stride, sums);
  for (Index row = 0, count; row < rows; row += count) {
    if (row > 0) checkpoint();
    count = std::min(kGramRows, rows - row);
    const Vector weighted(count * n), part(n * n);
    for (Index k = 0; k < count; ++k)
      scale<double>(n, diagonal[row + k], entries + (row + k) * n, weighted + k * n);
    multiply_rectangular(n, n, count, adjoint<double>(weighted, n), plain(entries + row * n, n),
                         part, kLowerHalfOnly);
    for (Index i = 0; i < n; ++i) add_scaled<double>(i + 1, 1, part + i * n, sums + i * stride);
  }
}

// The block has the weights from row `first` on. `sums` needs `gram_room` entries.
template <class T>
void write_gram(const RowWeights& weights, Index first, Index rows, Index n, const T* entries,
                T* sums) {
  write_diagonal_gram(weights.diagonal.data<T>() + first, rows, n, entries, sums);
  const Index stride = gram_stride<T>(n), step = kLanes / kWidth<T>;
  T *along_u = sums + n * stride, *along_z = along_u + stride;
  const auto at = [](T* entry) { return reinterpret_cast<double*>(entry); };
  for (Index row = 0; weights.width > 1 && row < rows; row += weights.width) {
    const T *u = weights.u.data<T>() + first + row, *z = weights.z.data<T>() + first + row;
    for_lanes(n * kWidth<T>, [&](auto read, Index j, Index) RPROX_INLINE {
      Lane of_u{}, of_z{};
      for (Index k = 0; k < weights.width; ++k) {
        const Lane own = read(reinterpret_cast<const double*>(entries + (row + k) * n));
        of_u += u[k] * own, of_z += z[k] * own;
      }
      store(at(along_u) + j, 0.5 * of_u), store(at(along_z) + j, of_z);
    });
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; j += step) {
        double* to = at(sums + i * stride + j);
        store(to,
              load(to) - (along_u[i] * load(at(along_z + j)) + along_z[i] * load(at(along_u + j))));
      }
    }
  }
}

}  // namespace rprox
