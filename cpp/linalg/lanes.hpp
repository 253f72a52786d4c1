#pragma once

// A Lane is one vector register of doubles. Kernels are templates over T: with T = double they
// treat one item, with T = Lane a different item in every slot.

#include <cmath>
#include <cstdint>
#include <cstring>
#include <utility>

#include "runtime/types.hpp"

#ifdef RPROX_COMPILED_ONCE
#error "Lanes depend on the instruction set: use level1.hpp, or list this file in CMakeLists.txt"
#endif

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace rprox {

#if defined(__AVX512F__)
inline constexpr int kLanes = 8;
#elif defined(__AVX2__)
inline constexpr int kLanes = 4;
#else
inline constexpr int kLanes = 2;
#endif

using Lane = double __attribute__((vector_size(8 * kLanes)));
using LaneMask = decltype(Lane{} < Lane{});

template <class T>
inline constexpr int kWidth = sizeof(T) / sizeof(double);

// Subtracting zero is exact, so it compiles to a plain broadcast.
template <class T, class From>
T splat(From value) {
  return value - T{};
}

inline double slot(double x, Index) { return x; }
inline double slot(Lane x, Index i) { return x[i]; }
inline bool slot(bool x, Index) { return x; }
inline bool slot(LaneMask x, Index i) { return x[i] != 0; }
inline void set_slot(double& x, Index, double value) { x = value; }
inline void set_slot(Lane& x, Index i, double value) {
  std::memcpy(reinterpret_cast<char*>(&x) + i * 8, &value, 8);
}

template <class Read, int... Slots>
[[gnu::always_inline]] inline Lane gather(const Read& read, std::integer_sequence<int, Slots...>) {
  return Lane{read(Slots)...};
}

// Slot i is read(i). Built in registers: a Lane stored slot by slot is slow to load.
template <class Read>
[[gnu::always_inline]] inline Lane gather(const Read& read) {
  return gather(read, std::make_integer_sequence<int, kLanes>{});
}

inline Lane load(const double* from) {
  Lane x;
  std::memcpy(&x, from, sizeof x);
  return x;
}
inline void store(double* to, Lane x) { std::memcpy(to, &x, sizeof x); }

// The first `count` slots, and zeros. Reads nothing beyond them.
inline Lane load_first(const double* from, Index count) {
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_pd(__mmask8((1u << count) - 1), from);
#elif defined(__AVX2__)
  return _mm256_maskload_pd(
      from, _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3)));
#else
  return Lane{count > 0 ? from[0] : 0.0, count > 1 ? from[1] : 0.0};
#endif
}

inline void store_first(double* to, Lane x, Index count) {
#if defined(__AVX512F__)
  _mm512_mask_storeu_pd(to, __mmask8((1u << count) - 1), x);
#elif defined(__AVX2__)
  // By halves, since a masked store takes tens of cycles on AMD processors.
  if (count == kLanes) return store(to, x);
  if (count >= 2) _mm_storeu_pd(to, _mm256_castpd256_pd128(x));
  if (count == 1) to[0] = x[0];
  if (count == 3) to[2] = x[2];
#else
  if (count == kLanes) return store(to, x);
  for (Index i = 0; i < kLanes; ++i) {
    if (i < count) to[i] = x[i];
  }
#endif
}

inline bool any(bool x) { return x; }
inline bool any(LaneMask x) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask(__m512i(x), __m512i(x)) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_ps(__m256(x)) != 0;
#else
  return (x[0] | x[1]) != 0;
#endif
}

// Bit i tells slot i.
inline unsigned slot_bits(LaneMask x) {
#if defined(__AVX512F__)
  return _mm512_movepi64_mask(__m512i(x));
#elif defined(__AVX2__)
  return unsigned(_mm256_movemask_pd(Lane(x)));
#else
  return unsigned((x[0] & 1) | (x[1] & 2));
#endif
}

inline double total(double x) { return x; }
inline double total(Lane x) {
#if defined(__AVX512F__)
  return _mm512_reduce_add_pd(x);
#elif defined(__AVX2__)
  return (x[0] + x[2]) + (x[1] + x[3]);
#else
  return x[0] + x[1];
#endif
}

// Slot i of the result is total(rows[i]).
[[gnu::always_inline]] inline Lane totals(const Lane* rows) {
#if defined(__AVX512F__)
  const auto pair = [](Lane a, Lane b) {
    return _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
  };
  const auto fold = [](Lane a, Lane b) {
    return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd);
  };
  return fold(fold(pair(rows[0], rows[1]), pair(rows[2], rows[3])),
              fold(pair(rows[4], rows[5]), pair(rows[6], rows[7])));
#elif defined(__AVX2__)
  const Lane a = _mm256_hadd_pd(rows[0], rows[1]), b = _mm256_hadd_pd(rows[2], rows[3]);
  return _mm256_permute2f128_pd(a, b, 0x20) + _mm256_permute2f128_pd(a, b, 0x31);
#else
  return Lane{total(rows[0]), total(rows[1])};
#endif
}

// Slot j of rows[i] and slot i of rows[j] change places.
[[gnu::always_inline]] inline void transpose_slots(Lane* rows) {
#if defined(__AVX512F__)
  Lane pairs[8], quads[8];
  for (int i = 0; i < 8; i += 2) {
    pairs[i] = _mm512_unpacklo_pd(rows[i], rows[i + 1]);
    pairs[i + 1] = _mm512_unpackhi_pd(rows[i], rows[i + 1]);
  }
  for (int k = 0; k < 4; ++k) {
    const int i = k + (k & 2);
    quads[i] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0x88);
    quads[i + 2] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0xdd);
  }
  for (int i = 0; i < 4; ++i) {
    rows[i] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0x88);
    rows[i + 4] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0xdd);
  }
#elif defined(__AVX2__)
  const Lane pairs[4] = {_mm256_unpacklo_pd(rows[0], rows[1]), _mm256_unpackhi_pd(rows[0], rows[1]),
                         _mm256_unpacklo_pd(rows[2], rows[3]),
                         _mm256_unpackhi_pd(rows[2], rows[3])};
  for (int i = 0; i < 2; ++i) {
    rows[i] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x20);
    rows[i + 2] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x31);
  }
#else
  const Lane first{rows[0][0], rows[1][0]}, second{rows[0][1], rows[1][1]};
  rows[0] = first;
  rows[1] = second;
#endif
}

inline double magnitude(double x) { return std::abs(x); }
inline Lane magnitude(Lane x) { return Lane(LaneMask(x) & ~LaneMask(-Lane{})); }

template <class T>
T larger(T a, T b) {
  return a > b ? a : b;
}
template <class T>
T smaller(T a, T b) {
  return a < b ? a : b;
}

inline double root(double x) { return std::sqrt(x); }
inline Lane root(Lane x) {
#if defined(__AVX512F__)
  return _mm512_sqrt_pd(x);
#elif defined(__AVX2__)
  return _mm256_sqrt_pd(x);
#else
  return Lane{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

// 1/sqrt(x) for positive normal x, to rounding.
template <class T>
[[gnu::always_inline]] inline T inverse_root(T x) {
#if defined(__AVX512F__)
  if constexpr (kWidth<T> > 1) {
    // A 14-bit estimate and the series of (1 - e)^(-1/2): half the latency of sqrt and divide.
    const Lane y = _mm512_rsqrt14_pd(x), e = 1.0 - x * y * y;
    return y + (y * e) * ((0.5 + 0.375 * e) + 0.3125 * (e * e));
  }
#endif
  return 1.0 / root(x);
}

Lane logarithm(Lane x);
Lane exponential(Lane x);
inline double logarithm(double x) { return std::log(x); }
inline double exponential(double x) { return std::exp(x); }

// log(shift + x) for a shift of 0 or 1, without losing a small x to the sum.
template <class T>
T shifted_logarithm(T shift, T x) {
  const T sum = shift + x;
  return logarithm(sum) + (x - (sum - shift)) / sum;
}

}  // namespace rprox
