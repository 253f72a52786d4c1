#pragma once

// The lower triangle of a Hermitian matrix in vector registers, row after row.
//
// In a pack, a block is one entry of as many matrices as V has slots. In a single matrix, it is
// `span` neighbouring entries of a row, and the square tiles on the diagonal are stored whole.

#include "linalg/complex.hpp"
#include "linalg/float_lanes.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

template <class V, bool IsComplex, bool IsSingle>
struct TriangleFormat {
  using Register = V;
  using Scalar = ScalarOf<V>;
  using Real = std::conditional_t<IsSingle, Scalar, V>;
  using Block = Number<V, IsComplex>;
  using Entry = Number<Real, IsComplex>;
  static constexpr bool single = IsSingle, complex = IsComplex;
  static constexpr Index span = IsSingle ? kSlots<V> : 1;
  // Squares below this count as zero.
  static constexpr Scalar tiny = sizeof(Scalar) == 4 ? Scalar(1e-34) : Scalar(1e-290);

  static Index block_of(Index j) { return Index(std::size_t(j) / span); }
  static Index slot_of(Index j) { return Index(std::size_t(j) % span); }
  static Index blocks(Index entries) { return block_of(entries + span - 1); }
  static Index row_start(Index i) {
    const Index group = block_of(i);
    return (group + 1) * (span * group + 2 * slot_of(i)) / 2;
  }
  static Index size(Index n) { return row_start(blocks(n) * span); }

  [[gnu::always_inline]] static Entry get(const Block* row, Index j) {
    if constexpr (single && !complex) {
      return reinterpret_cast<const Scalar*>(row)[j];
    } else if constexpr (single) {
      return by_parts([&](const V& part) { return part[slot_of(j)]; }, row[block_of(j)]);
    } else {
      return row[j];
    }
  }

  // The block with `value` as its entry j. Those after it become zero, if so asked.
  [[gnu::always_inline]] static Block with(Block block, Index j, Entry value, bool last = false) {
    if constexpr (single) {
      const V offset = slot_numbers<V>() - Scalar(slot_of(j));
      const auto place = [&](V part, Scalar x) {
        return offset == 0 ? splat<V>(x) : last ? (offset < 0 ? part : V{}) : part;
      };
      return by_parts(place, block, value);
    } else {
      return value;
    }
  }

  // Completes a sum over the blocks of a row.
  [[gnu::always_inline]] static Real row_total(V sum) {
    if constexpr (single) {
      return total(sum);
    } else {
      return sum;
    }
  }
};

}  // namespace rprox
