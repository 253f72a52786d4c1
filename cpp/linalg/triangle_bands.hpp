#pragma once

// Shares a pass over one large triangle between threads, in bands of rows with equal areas. The
// bands depend on the size alone, so the bits do not depend on the number of threads.

#include "linalg/triangle.hpp"
#include "runtime/parallel.hpp"

namespace rprox {

// The least rows that are split in two. Half of such a pass takes about five microseconds.
inline constexpr Index kBandsFrom = 320;

// Calls body(first group of rows, last group, sums), with denormals flushed. A band adds to `depth`
// blocks for each group before its last, and their totals end in `out`. `products` counts the
// multiplications for each entry of the triangle.
template <class Format, class Body>
void in_bands(const FlushDenormals& flush, Index groups, Index depth, double products,
              typename Format::Block* out, const Body& body) {
  using Block = typename Format::Block;
  constexpr Index kMostBands = 16;
  const Index rows = groups * Format::span, stride = depth * groups;
  Index count = 1;
  while (count < kMostBands && rows >= count * kBandsFrom) count *= 2;
  const auto edge = [&](Index band) {
    return Index(double(groups) * std::sqrt(double(band) / double(count)));
  };
  const Buffer<Block> partial((count - 1) * stride);
  const double cost = 0.25 * products * double(rows * groups * kParts<Block> * kParts<Block>);
  flush.suspended([&] {
    parallel_for(count, cost, [&](Index band) {
      [[maybe_unused]] const FlushDenormals on_this_thread;
      Block* sums = band + 1 == count ? out : partial + band * stride;
      zero(depth * edge(band + 1), sums);
      body(edge(band), edge(band + 1), sums);
    });
  });
  for (Index band = 0; band + 1 < count; ++band) {
    const Block* sums = partial + band * stride;
    for (Index b = 0, end = depth * edge(band + 1); b < end; ++b) out[b] += sums[b];
  }
}

}  // namespace rprox
