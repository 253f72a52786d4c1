#include "linalg/products.hpp"

#include "linalg/float_lanes.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// The largest square tile whose sums and operands all stay in registers.
template <class Z>
constexpr int kTile = (kLanes == 8 ? 4 : 3) - kIsComplex<Z>;

// Tiles that would stick out are moved back inside and overlap their neighbours. The last tile is
// the one that moves, except in a triangle, where the first rows and columns are the cheap ones.
template <int Tile, bool ConjugateRight, class A, class B, class Z>
void multiply_tiled(Index n, View<A> a, View<B> b, Z* c, unsigned structure) {
  if constexpr (Tile > 1) {
    // Smaller tiles where they cover the matrix with much less overlap.
    if (n < Tile || (Tile == 4 && (n == 5 || n == 6 || n == 9)) || (Tile == 3 && n == 4)) {
      return multiply_tiled<Tile - 1, ConjugateRight>(n, a, b, c, structure);
    }
  }
  const Index first = n % Tile ? n % Tile - Tile : 0;
  for (Index row = first; row < n; row += Tile) {
    const Index i = std::max<Index>(row, 0);
    const Index depth = structure & kLeftIsLower ? i + Tile : n;
    const Index columns = structure & kLowerHalfOnly ? row + 1 : n;
    for (Index column = first; column < columns; column += Tile) {
      const Index j = std::max<Index>(column, 0);
      multiply_tile<Tile, Tile, ConjugateRight>(
          n, structure & kRightIsUpper ? std::min(depth, j + Tile) : depth, a.from(i, 0),
          b.from(0, j), c + i * n + j);
    }
  }
}

// Single matrices: registers V, of doubles or floats, run along the rows of a packed panel of b,
// kPanel registers wide.
constexpr int kPanel = 3, kPanelRows = kLanes == 8 ? 8 : 4;

// The rows `begin` to `end` of b, from the column that b starts at. A register of floats is written
// in two halves.
template <class V>
void pack_panel(Index begin, Index end, Index width, View<double> b, V* panel) {
  constexpr Index kHalves = kSlots<V> / kLanes;
  for (Index j = 0; j < divide_up(width, kSlots<V>) * kHalves; ++j) {
    const Index slots = std::clamp<Index>(width - j * kLanes, 0, kLanes);
    const double* from = b.from(begin, slots > 0 ? j * kLanes : 0).data;
    ScalarOf<V>* to = reinterpret_cast<ScalarOf<V>*>(panel + begin * kPanel) + j * kLanes;
    if (b.column_stride == 1) {
      for (Index k = 0; k < end - begin; ++k)
        store(to + k * kPanel * kSlots<V>, load_first(from + k * b.row_stride, slots));
      continue;
    }
    for_lanes(end - begin, [&](auto read, Index k, Index used) RPROX_INLINE {
      Lane block[kLanes];
      for (int i = 0; i < kLanes; ++i)
        block[i] = read(from + (i < slots ? i : 0) * b.column_stride);
      transpose_slots(block);
      for (int i = 0; i < kLanes; ++i) {
        if (i < used) store(to + (k + i) * kPanel * kSlots<V>, block[i]);
      }
    });
  }
}

// At most kPanelRows rows and Width registers of the result.
template <int Width, class V>
void multiply_strip(Index rows, Index width, Index begin, Index end, View<ScalarOf<V>> a,
                    const V* panel, double* c, Index stride) {
  const ScalarOf<V>* row[kPanelRows];
  for (int i = 0; i < kPanelRows; ++i)
    row[i] = a.data + std::min<Index>(i, rows - 1) * a.row_stride;
  V sums[kPanelRows][Width];
#pragma GCC unroll 8
  for (auto& line : sums) {
    for (V& sum : line) sum = V{};
  }
  for (Index k = begin; k < end; ++k) {
#pragma GCC unroll 8
    for (int i = 0; i < kPanelRows; ++i) {
      const V entry = splat<V>(row[i][k * a.column_stride]);
      for (int j = 0; j < Width; ++j) sums[i][j] += entry * panel[k * kPanel + j];
    }
  }
  constexpr int kHalves = kSlots<V> / kLanes;
#pragma GCC unroll 8
  for (int i = 0; i < kPanelRows; ++i) {
#pragma GCC unroll 6
    for (int j = 0; j < Width * kHalves; ++j) {
      const Index slots =
          j < (Width - 1) * kHalves ? kLanes : std::min<Index>(kLanes, width - j * kLanes);
      if (i < rows && slots > 0)
        store_first(c + i * stride + j * kLanes, widen(sums[i][j / kHalves], j % kHalves), slots);
    }
  }
}

// Packing b does not pay if it is tiny, or if a left factor of a few rows uses it too rarely.
constexpr int kFewRows = kLanes == 8 ? 6 : 3;

template <int Width>
[[gnu::always_inline]] inline void multiply_unpacked(Index rows, Index depth, Index slots,
                                                     View<double> a, View<double> b, double* c,
                                                     Index stride) {
  const double* row[kFewRows];
  Lane sums[kFewRows][Width];
#pragma GCC unroll 6
  for (int i = 0; i < kFewRows; ++i) {
    row[i] = a.data + std::min<Index>(i, rows - 1) * a.row_stride;
    for (Lane& sum : sums[i]) sum = Lane{};
  }
  for (Index k = 0; k < depth; ++k, b.data += b.row_stride) {
    Lane right[Width];
    for (int j = 0; j < Width; ++j) {
      const double* from = b.data + j * kLanes;
      right[j] = Width == kPanel || j + 1 < Width ? load(from) : load_first(from, slots);
    }
    // The hardware does not follow so many rows at once.
    if (Width == kPanel)
      __builtin_prefetch(reinterpret_cast<const void*>(std::uintptr_t(b.data) + 2 * sizeof right));
#pragma GCC unroll 6
    for (int i = 0; i < kFewRows; ++i) {
      const Lane entry = splat<Lane>(row[i][k * a.column_stride]);
      for (int j = 0; j < Width; ++j) sums[i][j] += entry * right[j];
    }
  }
#pragma GCC unroll 6
  for (int i = 0; i < kFewRows; ++i) {
    for (int j = 0; j < Width; ++j) {
      if (i < rows)
        store_first(c + i * stride + j * kLanes, sums[i][j], j + 1 < Width ? kLanes : slots);
    }
  }
}

void multiply_without_packing(Index rows, Index columns, Index depth, View<double> a,
                              View<double> b, double* c) {
  for (Index left = 0; left < columns;) {
    const Index rest = columns - left;
    const Index width =
        rest >= kPanel * kLanes ? kPanel * kLanes : std::min<Index>(rest, 2 * kLanes);
    for (Index top = 0; top < rows; top += kFewRows) {
      const auto run = [&](auto lanes) RPROX_INLINE {
        multiply_unpacked<lanes()>(rows - top, depth, width - (lanes() - 1) * kLanes,
                                   a.from(top, 0), b.from(0, left), c + top * columns + left,
                                   columns);
      };
      if (width == kPanel * kLanes) {
        run(std::integral_constant<int, kPanel>{});
      } else if (width > kLanes) {
        run(std::integral_constant<int, 2>{});
      } else {
        run(std::integral_constant<int, 1>{});
      }
    }
    left += width;
  }
}

void multiply_by_entries(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                         double* c) {
  for (Index i = 0; i < rows; ++i) {
    for (Index j = 0; j < columns; ++j) {
      double sum = 0;
      for (Index k = 0; k < depth; ++k) sum += *a.from(i, k).data * *b.from(k, j).data;
      *c++ = sum;
    }
  }
}

// A few long rows times many: each entry is a dot product, with Lanes along the depth.
void multiply_by_dots(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                      double* c) {
  for (Index left = 0; left < columns; left += kPanel) {
    for (Index top = 0; top < rows; top += kFewRows) {
      const double *row[kFewRows], *column[kPanel];
      Lane sums[kFewRows][kPanel];
      for (int j = 0; j < kPanel; ++j) column[j] = b.from(0, std::min(left + j, columns - 1)).data;
#pragma GCC unroll 6
      for (int i = 0; i < kFewRows; ++i) {
        row[i] = a.from(std::min(top + i, rows - 1), 0).data;
        for (Lane& sum : sums[i]) sum = Lane{};
      }
      for_lanes(depth, [&](auto read, Index, Index) RPROX_INLINE {
        Lane right[kPanel];
        for (int j = 0; j < kPanel; ++j) right[j] = read(column[j]);
#pragma GCC unroll 6
        for (int i = 0; i < kFewRows; ++i) {
          const Lane entry = read(row[i]);
          for (int j = 0; j < kPanel; ++j) sums[i][j] += entry * right[j];
        }
      });
#pragma GCC unroll 6
      for (int i = 0; i < kFewRows; ++i) {
        for (int j = 0; j < kPanel; ++j) {
          if (top + i < rows && left + j < columns)
            c[(top + i) * columns + left + j] = total(sums[i][j]);
        }
      }
    }
  }
}

// `parts` is 2 if the columns and the depth count the two parts of complex entries.
template <class V>
void multiply_panels(Index rows, Index columns, Index depth, View<ScalarOf<V>> a, View<double> b,
                     double* c, unsigned structure, Index parts) {
  const double cost = (structure ? 0.2 : 0.4) / kSlots<V> * double(rows * columns) * double(depth);
  // A left factor that leaves the cache is read once for a whole group of panels.
  constexpr Index kWide = kPanel * kSlots<V>;
  const Index panels = divide_up(columns, kWide);
  Index group = 1;
  if (rows * depth * Index(sizeof *a.data) > 160000) {
    const Index fair = available_threads() > 1 ? panels / (4 * available_threads()) : panels;
    group = std::max<Index>(1, std::min(fair, 320000 / (depth * kPanel * Index(sizeof(V)))));
  }
  const bool half = structure & kLowerHalfOnly;
  const bool short_rows = structure & kLeftIsLower || (half && structure & kRightIsUpper);
  const auto begin = [&](Index left) {
    return structure & kRightIsLower ? std::min(left, depth) : 0;
  };
  const auto end = [&](Index left) {
    return structure & kRightIsUpper ? std::min(left + kWide, depth) : depth;
  };
  parallel_for(divide_up(panels, group), cost, [&](Index index) {
    const Index first = index * group * kWide, last = std::min(first + group * kWide, columns);
    const Buffer<V> packed(group * depth * kPanel);
    const auto panel = [&](Index left) { return packed + (left - first) / kSlots<V> * depth; };
    for (Index left = first; left < last; left += kWide) {
      pack_panel(begin(left), end(left), std::min(kWide, last - left), b.from(0, left),
                 panel(left));
    }
    for (Index top = half ? first / parts / kPanelRows * kPanelRows : 0; top < rows;
         top += kPanelRows) {
      const Index reach = parts * (top + kPanelRows);  // of the diagonal in these rows
      const Index stop = half ? std::min(last, reach) : last;
      for (Index left = first; left < stop; left += kWide) {
        const Index lanes = divide_up(stop - left, kSlots<V>);
        const auto strip = lanes == 1   ? multiply_strip<1, V>
                           : lanes == 2 ? multiply_strip<2, V>
                                        : multiply_strip<3, V>;
        strip(rows - top, last - left, begin(left),
              short_rows ? std::min(end(left), reach) : end(left), a.from(top, 0), panel(left),
              c + top * columns + left, columns);
      }
    }
  });
}

void multiply_in_either_precision(Index rows, Index columns, Index depth, View<double> a,
                                  View<double> b, double* c, unsigned structure, Index parts) {
  if (!(structure & kRough) || a.column_stride != 1)
    return multiply_panels<Lane>(rows, columns, depth, a, b, c, structure, parts);
  const Index stride = divide_up(depth, kLanes) * kLanes;
  const Buffer<float> left(rows * stride);
  for (Index i = 0; i < rows; ++i) {
    for_lanes(depth, [&](auto read, Index at, Index)
                         RPROX_INLINE { store(left + i * stride + at, read(a.from(i, 0).data)); });
  }
  multiply_panels<FloatLane>(rows, columns, depth, plain<float>(left, stride), b, c, structure,
                             parts);
}

}  // namespace

// Unlike a general library's product, this one skips what `structure` allows and packs one side
// only.
void multiply_rectangular(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                          double* c, unsigned structure) {
  if (std::max({rows, columns, depth}) <= 2)
    return multiply_by_entries(rows, columns, depth, a, b, c);
  // Beyond this much work, the panels are shared among threads.
  const bool small = rows * columns * depth <= 1 << 20, thin = small && rows <= 12;
  const bool skip_packing = (thin && std::max(columns, depth) >= 64) ||
                            (small && rows >= 64 && std::max(columns, depth) <= 12);
  if (skip_packing && columns > 1 && b.column_stride == 1)
    return multiply_without_packing(rows, columns, depth, a, b, c);
  if (thin && depth >= 64 && a.column_stride == 1 && b.row_stride == 1)
    return multiply_by_dots(rows, columns, depth, a, b, c);
  multiply_in_either_precision(rows, columns, depth, a, b, c, structure, 1);
}

// A row of interleaved parts times the embedding of b takes the four real products of each
// complex one, and no more.
void multiply_rectangular(Index rows, Index columns, Index depth, View<Complex<double>> a,
                          View<Complex<double>> b, Complex<double>* c, unsigned structure) {
  const Vector right(4 * depth * columns);
  const auto entry = [&](Index i, Index j) {
    const Complex<double> z = *b.from(i, j).data;
    return b.adjoint ? conjugate(z) : z;
  };
  embed(depth, columns, entry, right);
  multiply_in_either_precision(rows, 2 * columns, 2 * depth, plain(parts(a.data), 2 * a.row_stride),
                               plain<double>(right, 2 * columns), parts(c), structure, 2);
}

template <class A, class B, class Z>
void multiply(Index n, View<A> a, View<B> b, Z* c, unsigned structure) {
  constexpr bool single = kWidth<RealOf<Z>> == 1;
  if constexpr (single) {
    if (n > 4 || kIsComplex<Z>) return multiply_rectangular(n, n, n, a, b, c, structure);
  }
  if constexpr (kIsComplex<Z> && !single) {
    if (b.adjoint) return multiply_tiled<kTile<Z>, true>(n, a, b, c, structure);
  }
  if constexpr (!kIsComplex<Z> || !single) multiply_tiled<kTile<Z>, false>(n, a, b, c, structure);
}

#define RPROX_PRODUCTS(Single, Pack)                                            \
  template void multiply(Index, View<Single>, View<Single>, Single*, unsigned); \
  template void multiply(Index, View<Single>, View<Pack>, Pack*, unsigned);     \
  template void multiply(Index, View<Pack>, View<Single>, Pack*, unsigned);     \
  template void multiply(Index, View<Pack>, View<Pack>, Pack*, unsigned);
RPROX_PRODUCTS(double, Lane)
RPROX_PRODUCTS(Complex<double>, Complex<Lane>)

}  // namespace rprox
