#include "linalg/products.hpp"

namespace rprox {
namespace {

// The largest square tile whose sums and operands all stay in registers.
constexpr int kTile = kLanes == 8 ? 4 : 3;

template <int Rows, int Columns, class A, class T>
inline void multiply_tile(Index n, Index depth, View<A> a, View<T> b, T* c) {
  T sums[Rows][Columns] = {};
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

// Tiles that would stick out are moved back inside and overlap their neighbours.
template <int Tile, class A, class T>
void multiply_tiled(Index n, View<A> a, View<T> b, T* c, unsigned structure) {
  if constexpr (Tile > 1) {
    // Smaller tiles where they cover the matrix with much less overlap.
    if (n < Tile || (Tile == 4 && (n == 5 || n == 6 || n == 9))) {
      return multiply_tiled<Tile - 1>(n, a, b, c, structure);
    }
  }
  for (Index row = 0; row < n; row += Tile) {
    const Index i = std::min(row, n - Tile);
    const Index depth = structure & kLeftIsLower ? i + Tile : n;
    const Index columns = structure & kLowerHalfOnly ? i + Tile : n;
    for (Index column = 0; column < columns; column += Tile) {
      const Index j = std::min(column, n - Tile);
      multiply_tile<Tile, Tile>(
          n, depth, View<A>{a.data + i * a.row_stride, a.row_stride, a.column_stride},
          View<T>{b.data + j * b.column_stride, b.row_stride, b.column_stride}, c + i * n + j);
    }
  }
}

}  // namespace

void multiply(Index n, View<double> a, View<double> b, double* c, unsigned structure) {
  if (n > 12) return multiply_rectangular(n, n, n, a, b, c);
  multiply_tiled<kTile>(n, a, b, c, structure);
}

void multiply(Index n, View<double> a, View<Lane> b, Lane* c, unsigned structure) {
  multiply_tiled<kTile>(n, a, b, c, structure);
}

void multiply(Index n, View<Lane> a, View<Lane> b, Lane* c, unsigned structure) {
  multiply_tiled<kTile>(n, a, b, c, structure);
}

}  // namespace rprox
