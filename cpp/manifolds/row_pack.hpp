#pragma once

// Up to a Lane of vectors, left where they are. Sums run along each vector, and their results fill
// one slot each, so that the scalar part of a formula is vectorised too. A slot's bits do not
// depend on the others.

#include <array>

#include "linalg/vectors.hpp"
#include "manifolds/manifold.hpp"

namespace rprox {

struct RowPack {
  // The n entries from `offset` on. Slots past `count` repeat the first item.
  [[gnu::always_inline]] RowPack(Items items, Index count, Index entries, Index offset = 0)
      : n(entries), used(count) {
    const Index stride = items.stride;
    if (used == kLanes && !items.index) {
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) rows[i] = items.data + offset + i * stride;
    } else {
      for (int i = 0; i < kLanes; ++i) rows[i] = items[i < used ? i : 0] + offset;
    }
  }

  [[gnu::always_inline]] Lane column(Index j) const {
    return gather([&](int i) RPROX_INLINE { return rows[i][j]; });
  }

  const double* rows[kLanes];
  Index n, used;
};

// The sums over the entries of the array that products(a, b) returns.
template <class Products>
[[gnu::always_inline]] inline auto row_sums(const RowPack& a, const RowPack& b,
                                            const Products& products) {
  using Sums = decltype(products(Lane{}, Lane{}));
  constexpr int kCount = std::tuple_size_v<Sums>;
  Sums sums{};
  const auto add = [&](Lane x, Lane y) RPROX_INLINE {
    const Sums terms = products(x, y);
#pragma GCC unroll 4
    for (int k = 0; k < kCount; ++k) sums[k] += terms[k];
  };
  if (a.n <= 4) {
    for (Index j = 0; j < a.n; ++j) add(a.column(j), b.column(j));
    return sums;
  }
  Lane rows[kCount][kLanes];
  for (int i = 0; i < kLanes; ++i) {
    if (i < a.used) {
      sums = Sums{};
      for_lanes(a.n, [&](auto read, Index, Index)
                         RPROX_INLINE { add(read(a.rows[i]), read(b.rows[i])); });
    }
#pragma GCC unroll 4
    for (int k = 0; k < kCount; ++k) rows[k][i] = sums[k];
  }
#pragma GCC unroll 4
  for (int k = 0; k < kCount; ++k) sums[k] = totals(rows[k]);
  return sums;
}

[[gnu::always_inline]] inline Lane row_dots(const RowPack& a, const RowPack& b) {
  return row_sums(a, b, [](Lane x, Lane y) RPROX_INLINE { return std::array<Lane, 1>{x * y}; })[0];
}

// Row i of `out` is entry(i, a, b), taken a Lane of entries at a time.
template <class Entry>
[[gnu::always_inline]] inline void write_rows(const RowPack& a, const RowPack& b, double* out,
                                              Index stride, const Entry& entry) {
  for (Index i = 0; i < a.used; ++i, out += stride) {
    for_lanes(a.n, [&](auto read, Index at, Index slots) RPROX_INLINE {
      store_first(out + at, entry(i, read(a.rows[i]), read(b.rows[i])), slots);
    });
  }
}

// quick(first, used) treats a pack and returns the slots in which its formula is accurate.
// careful(item) then redoes the others.
template <class Quick, class Careful>
[[gnu::always_inline]] inline void quick_or_careful(Index count, const Quick& quick,
                                                    const Careful& careful) {
  for (Index first = 0; first < count; first += kLanes) {
    const Index used = std::min<Index>(kLanes, count - first);
    const LaneMask accurate = quick(first, used);
    if (!any(~accurate)) continue;
    for (Index i = 0; i < used; ++i) {
      if (!accurate[i]) careful(first + i);
    }
  }
}

}  // namespace rprox
