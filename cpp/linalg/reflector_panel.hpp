#pragma once

// Applies a panel of reflectors to one large Hermitian matrix in two passes over its triangle, at
// the speed of matrix products. The first takes their products with the triangle. From each
// product comes an update w, and the second subtracts the sum of v_k^H w_k + w_k^H v_k.

#include "linalg/triangle_bands.hpp"

namespace rprox {

template <class Format>
class ReflectorPanel {
 public:
  using Block = typename Format::Block;
  static constexpr Index span = Format::span;
  static constexpr int kDepth =
      Format::complex ? 6 : 12;  // the most reflectors, as registers allow

  ReflectorPanel(Block* triangle, Index most_groups, const FlushDenormals& flush)
      : triangle_(triangle),
        flush_(flush),
        v_(kDepth * most_groups),
        w_(kDepth * most_groups),
        products_(kDepth * most_groups) {}

  // On the first `groups` groups of rows. reflector(k, u) writes the next one into a row u of
  // zeros or of the one before. update(k, u, p) returns its w, given p = u times the matrix.
  template <class Reflector, class Update>
  void apply(Index groups, int count, const Reflector& reflector, const Update& update) {
    const Buffer<Block> u(groups, Block{}), p(groups);
    zero<Block>(kDepth * groups, w_);
    for (int k = 0; k < kDepth; ++k) {
      if (k < count) reflector(k, u.data());
      for (Index b = 0; b < groups; ++b) v_[b * kDepth + k] = u[b];
    }
    in_bands<Format>(flush_, groups, kDepth, 2 * kDepth, products_,
                     [&](Index first, Index last, Block* sums) { multiply(first, last, sums); });
    for (int k = 0; k < count; ++k) {
      for (Index b = 0; b < groups; ++b)
        u[b] = v_[b * kDepth + k], p[b] = products_[b * kDepth + k];
      for (int earlier = 0; earlier < k; earlier += kChunk) correct(earlier, u, groups, p);
      const Block* w = update(k, u.data(), p.data());
      for (Index b = 0; b < groups; ++b) w_[b * kDepth + k] = w[b];
    }
    in_bands<Format>(flush_, groups, 0, 2 * kDepth, nullptr,
                     [&](Index first, Index last, Block*) { subtract_updates(first, last); });
  }

 private:
  static constexpr int kRows = int(std::min<Index>(span, Format::complex ? 2 : 4));
  static constexpr int kChunk = Format::complex ? 2 : 4;  // updates in one pass over a row
  static constexpr Index kGroupsInCache = 64 / span;

  Block* row(Index i) const { return triangle_ + Format::row_start(i); }

  // Takes from p what the updates of kChunk reflectors, from k on, do to u times the matrix.
  void correct(int k, const Block* u, Index groups, Block* p) const {
    Block sums[2 * kChunk] = {};
    for (Index b = 0; b < groups; ++b) {
#pragma GCC unroll 4
      for (int c = 0; c < kChunk; ++c) {
        add_product(sums[c], u[b], conjugate(v_[b * kDepth + k + c]));
        add_product(sums[kChunk + c], u[b], conjugate(w_[b * kDepth + k + c]));
      }
    }
#pragma GCC unroll 8
    for (Block& sum : sums) sum = splat_number<Block>(by_parts(Format::row_total, sum));
    const Block *v = v_ + k, *w = w_ + k;
    for (Index b = 0; b < groups; ++b, v += kDepth, w += kDepth) {
      Block even = p[b], odd{};
#pragma GCC unroll 4
      for (int c = 0; c < kChunk; ++c) {
        subtract_product(even, sums[c], w[c]);
        subtract_product(odd, sums[kChunk + c], v[c]);
      }
      p[b] = even + odd;
    }
  }

  // A stored entry left of the diagonal tile counts in its row of the product, and in its column.
  void multiply(Index first, Index last, Block* sums) const {
    for (Index top = first; top < last; top += kGroupsInCache) {
      const Index end = std::min(top + kGroupsInCache, last);
      for (Index group = top; group < end; ++group) multiply_along_rows(group, sums);
      for (Index b = 0; b < end; ++b) multiply_down_column(b, std::max(b, top), end, sums);
    }
  }

  void multiply_along_rows(Index group, Block* out) const {
    constexpr int kAtOnce = 3;
    Block along_rows[kDepth][span];
    for (Index top = 0; top < span; top += kRows) {
      const Block* a = row(group * span + top);
      for (int k = 0; k < kDepth; k += kAtOnce) {
        Block sums[kAtOnce][kRows] = {};
        const Block* u = v_ + k;
        for (Index b = 0; b < group; ++b, u += kDepth) {
          Block ub[kAtOnce];
#pragma GCC unroll 4
          for (int c = 0; c < kAtOnce; ++c) ub[c] = u[c];
#pragma GCC unroll 4
          for (int r = 0; r < kRows; ++r) {
            const Block x = conjugate(in_register(a[r * (group + 1) + b]));
#pragma GCC unroll 4
            for (int c = 0; c < kAtOnce; ++c) add_product(sums[c][r], ub[c], x);
          }
        }
#pragma GCC unroll 4
        for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
          for (int c = 0; c < kAtOnce; ++c) along_rows[k + c][top + r] = sums[c][r];
        }
      }
    }
    for (int k = 0; k < kDepth; ++k) out[group * kDepth + k] += Format::totals(along_rows[k]);
  }

  void multiply_down_column(Index b, Index first, Index last, Block* out) const {
    Block sums[kDepth];
#pragma GCC unroll 12
    for (int k = 0; k < kDepth; ++k) sums[k] = out[b * kDepth + k];
    const Block* a = row(first * span) + b;
    for (Index group = first; group < last; ++group) {
      const Block* u = v_ + group * kDepth;
#pragma GCC unroll 1
      for (Index r = 0; r < span; ++r, a += group + 1) {
        const Block x = *a;
#pragma GCC unroll 12
        for (int k = 0; k < kDepth; ++k)
          add_product(sums[k], splat_number<Block>(Format::get(u + k, r)), x);
      }
    }
#pragma GCC unroll 12
    for (int k = 0; k < kDepth; ++k) out[b * kDepth + k] = sums[k];
  }

  void subtract_updates(Index first, Index last) const {
    for (Index top = first * span; top < last * span; top += kRows) {
      const Index end = Format::block_of(top) + 1;
      Index b = 0;
      for (; b + 3 <= end; b += 3) update_tile<3>(top, b);
      if (end - b == 2) update_tile<2>(top, b);
      if (end - b == 1) update_tile<1>(top, b);
    }
  }

  template <int Width>
  [[gnu::always_inline]] void update_tile(Index top, Index left) const {
    const Index group = Format::block_of(top), stride = group + 1, slot = Format::slot_of(top);
    Block *a = row(top) + left, x[kRows][Width];
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
      for (int c = 0; c < Width; ++c) x[r][c] = a[r * stride + c];
    }
    const auto subtract = [&](const Block* down, const Block* across) RPROX_INLINE {
#pragma GCC unroll 1
      for (int k = 0; k < kDepth; ++k) {
#pragma GCC unroll 4
        for (int r = 0; r < kRows; ++r) {
          const Block amount = splat_number<Block>(conjugate(Format::get(down + k, slot + r)));
#pragma GCC unroll 4
          for (int c = 0; c < Width; ++c) subtract_product(x[r][c], amount, across[c * kDepth + k]);
        }
      }
    };
    subtract(v_ + group * kDepth, w_ + left * kDepth);
    subtract(w_ + group * kDepth, v_ + left * kDepth);
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
      for (int c = 0; c < Width; ++c) a[r * stride + c] = x[r][c];
    }
  }

  Block* const triangle_;
  const FlushDenormals& flush_;
  const Buffer<Block> v_, w_, products_;  // block by block, and within a block by reflector
};

}  // namespace rprox
