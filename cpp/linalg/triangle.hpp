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

  // Applies a function to the real parts of `span` blocks, and then to the imaginary parts.
  template <class Function>
  [[gnu::always_inline]] static Block across(Block* blocks, const Function& function) {
    if constexpr (complex) {
      V re[span], im[span];
      for (Index r = 0; r < span; ++r) re[r] = blocks[r].re, im[r] = blocks[r].im;
      const Block result{function(re), function(im)};
      for (Index r = 0; r < span; ++r) blocks[r] = {re[r], im[r]};
      return result;
    } else {
      return function(blocks);
    }
  }

  // Entry r of the result is the sum of the entries of blocks[r].
  [[gnu::always_inline]] static Block totals(Block* blocks) {
    return across(blocks, [](V* part) RPROX_INLINE { return rprox::totals(part); });
  }
};

// Keeps the compiler from loading x anew for each of its uses.
template <class Z>
[[gnu::always_inline]] inline Z in_register(Z x) {
#if defined(__x86_64__)
  if constexpr (!kIsComplex<Z>) asm("" : "+v"(x));
#endif
  return x;
}

}  // namespace rprox
