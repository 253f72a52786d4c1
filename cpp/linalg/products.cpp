#include "linalg/products.hpp"

#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// The largest square tile whose sums and operands all stay in registers.
constexpr int kTile = kLanes == 8 ? 4 : 3;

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

// Single matrices: Lanes run along the rows of a packed panel of b, kPanel Lanes wide.
constexpr int kPanel = 3, kPanelRows = kLanes == 8 ? 8 : 4;

template <int Width>
void multiply_panel(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                    Index left, double* c, unsigned structure) {
  const Index last_slots = std::min<Index>(kLanes, columns - left - (Width - 1) * kLanes);
  const auto slots = [&](int j) { return j + 1 < Width ? Index(kLanes) : last_slots; };
  const Buffer<Lane> panel(depth * Width);
  for (int j = 0; j < Width; ++j) {
    const double* from = b.data + (left + j * kLanes) * b.column_stride;
    if (b.column_stride == 1) {
      for (Index k = 0; k < depth; ++k)
        panel[k * Width + j] = load_first(from + k * b.row_stride, slots(j));
      continue;
    }
    for_lanes(depth, [&](auto read, Index k, Index used) RPROX_INLINE {
      Lane block[kLanes];
      for (int i = 0; i < kLanes; ++i)
        block[i] = read(from + (i < slots(j) ? i : 0) * b.column_stride);
      transpose_slots(block);
      for (int i = 0; i < used; ++i) panel[(k + i) * Width + j] = block[i];
    });
  }
  for (Index top = structure & kLowerHalfOnly ? left : 0; top < rows; top += kPanelRows) {
    const double* row[kPanelRows];
    for (int i = 0; i < kPanelRows; ++i)
      row[i] = a.data + std::min(top + i, rows - 1) * a.row_stride;
    const Index end = structure & kLeftIsLower ? std::min(top + kPanelRows, depth) : depth;
    Lane sums[kPanelRows][Width];
#pragma GCC unroll 8
    for (auto& line : sums) {
      for (Lane& sum : line) sum = Lane{};
    }
    for (Index k = 0; k < end; ++k) {
#pragma GCC unroll 8
      for (int i = 0; i < kPanelRows; ++i) {
        const Lane entry = splat<Lane>(row[i][k * a.column_stride]);
        for (int j = 0; j < Width; ++j) sums[i][j] += entry * panel[k * Width + j];
      }
    }
#pragma GCC unroll 8
    for (int i = 0; i < kPanelRows; ++i) {
      for (int j = 0; j < Width; ++j) {
        if (top + i < rows)
          store_first(c + (top + i) * columns + left + j * kLanes, sums[i][j], slots(j));
      }
    }
  }
}

}  // namespace

// Unlike a general library's product, this one skips what `structure` allows and packs one side
// only.
void multiply_rectangular(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                          double* c, unsigned structure) {
  if (std::min(depth, columns) > 600) return multiply_blocked(rows, columns, depth, a, b, c);
  const double cost = 0.4 / kLanes * double(rows * columns) * double(depth);
  parallel_for(divide_up(columns, kPanel * kLanes), cost, [&](Index panel) {
    const Index left = panel * kPanel * kLanes, lanes = divide_up(columns - left, kLanes);
    const auto kernel = lanes == 1   ? multiply_panel<1>
                        : lanes == 2 ? multiply_panel<2>
                                     : multiply_panel<3>;
    kernel(rows, columns, depth, a, b, left, c, structure);
  });
}

void multiply(Index n, View<double> a, View<double> b, double* c, unsigned structure) {
  if (n > 4) return multiply_rectangular(n, n, n, a, b, c, structure);
  multiply_tiled<kTile>(n, a, b, c, structure);
}

void multiply(Index n, View<double> a, View<Lane> b, Lane* c, unsigned structure) {
  multiply_tiled<kTile>(n, a, b, c, structure);
}

void multiply(Index n, View<Lane> a, View<Lane> b, Lane* c, unsigned structure) {
  multiply_tiled<kTile>(n, a, b, c, structure);
}

}  // namespace rprox
