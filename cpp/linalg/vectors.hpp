#pragma once

#include <algorithm>
#include <type_traits>

#include "linalg/lanes.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

// For the body of for_lanes, which the compiler would otherwise call through memory.
#define RPROX_INLINE __attribute__((always_inline))

// A size known when compiling. Kernels take it in place of an Index, and their loops unroll.
using One = std::integral_constant<Index, 1>;
using Three = std::integral_constant<Index, 3>;

// Calls body(read, i, slots) over n doubles; read(array) gives the Lane at i, padded with zeros.
template <class Body>
[[gnu::always_inline]] inline void for_lanes(Index n, const Body& body) {
  Index i = 0;
  for (; i + kLanes <= n; i += kLanes) {
    body([i](const double* array) { return load(array + i); }, i, Index(kLanes));
  }
  if (i < n) body([=](const double* array) { return load_first(array + i, n - i); }, i, n - i);
}

inline double long_dot(Index n, const double* a, const double* b) {
  Lane even{}, odd{};
  // Two sums wait for each other's latency, which long vectors notice.
  if (n >= 16 * kLanes) {
    Lane third{}, fourth{};
    for (; n >= 4 * kLanes; n -= 4 * kLanes, a += 4 * kLanes, b += 4 * kLanes) {
      even += load(a) * load(b);
      odd += load(a + kLanes) * load(b + kLanes);
      third += load(a + 2 * kLanes) * load(b + 2 * kLanes);
      fourth += load(a + 3 * kLanes) * load(b + 3 * kLanes);
    }
    even += third, odd += fourth;
  }
  for_lanes(n, [&](auto read, Index, Index) RPROX_INLINE {
    const Lane sum = even + read(a) * read(b);
    even = odd;
    odd = sum;
  });
  return total(even + odd);
}

[[gnu::always_inline]] inline double dot(Index n, const double* a, const double* b) {
  if (n > 4) return long_dot(n, a, b);
  double sum = 0;
  for (Index i = 0; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

[[gnu::always_inline]] inline Lane dot(Index n, const Lane* a, const Lane* b) {
  Lane even{}, odd{};
  Index i = 0;
  for (; i + 2 <= n; i += 2) {
    even += a[i] * b[i];
    odd += a[i + 1] * b[i + 1];
  }
  if (i < n) even += a[i] * b[i];
  return even + odd;
}

// The Euclidean norm, also where the squares overflow or underflow.
inline double length(Index n, const double* x) {
  double sum = dot(n, x, x);
  if (!(sum <= 1e-280 || sum >= 1e280)) return std::sqrt(sum);
  double largest = 0;
  for (Index i = 0; i < n; ++i) largest = std::max(largest, std::abs(x[i]));
  if (largest == 0 || largest == kInfinity) return largest;
  sum = 0;
  for (Index i = 0; i < n; ++i) sum += (x[i] / largest) * (x[i] / largest);
  return largest * std::sqrt(sum);
}

// out = a x
template <class T>
void scale(Index n, T a, const T* x, T* out) {
  for (Index i = 0; i < n; ++i) out[i] = a * x[i];
}

// y += a x
template <class T>
inline void add_scaled(Index n, T a, const T* __restrict x, T* __restrict y) {
  for (Index i = 0; i < n; ++i) y[i] += a * x[i];
}

// y += a x, and returns <y, z>.
inline double add_scaled_then_dot(Index n, double a, const double* x, double* y, const double* z) {
  Lane even{}, odd{};
  for_lanes(n, [&](auto read, Index at, Index slots) RPROX_INLINE {
    const Lane moved = read(y) + a * read(x), sum = even + moved * read(z);
    store_first(y + at, moved, slots);
    even = odd;
    odd = sum;
  });
  return total(even + odd);
}

// out = a x + b y
inline void combine(Index n, double a, const double* x, double b, const double* y, double* out) {
  for (Index i = 0; i < n; ++i) out[i] = a * x[i] + b * y[i];
}

inline bool all_finite(Index n, const double* x) {
  Lane sum{};
  // Zeros throughout, so they may meet in any order, and need not wait for each other.
  for (; n >= 4 * kLanes; n -= 4 * kLanes, x += 4 * kLanes) {
    sum += (0.0 * load(x) + 0.0 * load(x + kLanes)) +
           (0.0 * load(x + 2 * kLanes) + 0.0 * load(x + 3 * kLanes));
  }
  for_lanes(n, [&](auto read, Index, Index) RPROX_INLINE { sum += 0.0 * read(x); });
  return total(sum) == 0;
}

inline void transpose(Index rows, Index columns, const double* from, double* to) {
  // In strips of columns, so that the lines that are written stay in cache until they are full.
  constexpr Index kStrip = 16;
  for (Index first = 0; first < columns; first += kStrip) {
    for (Index top = 0; top < rows; top += kLanes) {
      const Index height = std::min<Index>(kLanes, rows - top);
      for_lanes(std::min(kStrip, columns - first),
                [&](auto read, Index left, Index width) RPROX_INLINE {
                  Lane block[kLanes];
                  for (int i = 0; i < kLanes; ++i)
                    block[i] = read(from + (top + (i < height ? i : 0)) * columns + first);
                  transpose_slots(block);
                  for (int j = 0; j < kLanes; ++j) {
                    if (j < width)
                      store_first(to + (first + left + j) * rows + top, block[j], height);
                  }
                });
    }
  }
}

}  // namespace rprox
