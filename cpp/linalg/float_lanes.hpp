#pragma once

// A register of floats, and the operations that kernels in either precision need.

#include "linalg/lanes.hpp"

namespace rprox {

using FloatLane = float __attribute__((vector_size(8 * kLanes)));

template <class V>
using ScalarOf = std::decay_t<decltype(std::declval<V>()[0])>;
template <class V>
inline constexpr int kSlots = sizeof(V) / sizeof(ScalarOf<V>);

template <class V, class Read, int... Slots>
[[gnu::always_inline]] inline V make_lane(const Read& read, std::integer_sequence<int, Slots...>) {
  return V{ScalarOf<V>(read(Slots))...};
}
// Slot i is read(i).
template <class V, class Read>
[[gnu::always_inline]] inline V make_lane(const Read& read) {
  return make_lane<V>(read, std::make_integer_sequence<int, kSlots<V>>{});
}

// 0, 1, 2, ...
template <class V>
V slot_numbers() {
  return make_lane<V>([](int i) { return i; });
}

inline FloatLane narrow(Lane low, Lane high) {
#if defined(__AVX512F__)
  return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(low)), _mm512_cvtpd_ps(high), 1);
#elif defined(__AVX2__)
  return _mm256_set_m128(_mm256_cvtpd_ps(high), _mm256_cvtpd_ps(low));
#else
  return FloatLane{float(low[0]), float(low[1]), float(high[0]), float(high[1])};
#endif
}

// As floats. What is too small for products of floats becomes zero, since denormals are slow.
inline void store(float* to, Lane x) {
  using Half = float __attribute__((vector_size(4 * kLanes)));
  const Half half = __builtin_convertvector(magnitude(x) < 1e-18 ? Lane{} : x, Half);
  std::memcpy(to, &half, sizeof half);
}

inline Lane widen(Lane x, Index) { return x; }
inline Lane widen(FloatLane x, Index half) {
#if defined(__AVX512F__)
  return _mm512_cvtps_pd(half ? _mm512_extractf32x8_ps(x, 1) : _mm512_castps512_ps256(x));
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(half ? _mm256_extractf128_ps(x, 1) : _mm256_castps256_ps128(x));
#else
  return half ? Lane{x[2], x[3]} : Lane{x[0], x[1]};
#endif
}
inline double widen(double x, Index) { return x; }

inline float magnitude(float x) { return std::abs(x); }
inline FloatLane magnitude(FloatLane x) { return FloatLane(LaneMask(x) & ~LaneMask(-FloatLane{})); }

inline float root(float x) { return std::sqrt(x); }
inline FloatLane root(FloatLane x) {
#if defined(__AVX512F__)
  return _mm512_sqrt_ps(x);
#elif defined(__AVX2__)
  return _mm256_sqrt_ps(x);
#else
  return make_lane<FloatLane>([&](int i) { return std::sqrt(x[i]); });
#endif
}

inline float total(FloatLane x) {
#if defined(__AVX512F__)
  return _mm512_reduce_add_ps(x);
#elif defined(__AVX2__)
  const __m128 half = _mm256_castps256_ps128(x) + _mm256_extractf128_ps(x, 1);
  const __m128 quarter = half + _mm_movehl_ps(half, half);
  return quarter[0] + quarter[1];
#else
  return (x[0] + x[2]) + (x[1] + x[3]);
#endif
}

// 1/x for normal x, within 2 epsilon. Where it can, it keeps clear of the slow divider.
template <class T>
[[gnu::always_inline]] inline T reciprocal(T x) {
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<T, Lane>) {
    const Lane y = _mm512_rcp14_pd(x), e = 1.0 - x * y, better = y + y * e;
    return better + better * (e * e);
  } else if constexpr (std::is_same_v<T, FloatLane>) {
    const FloatLane y = _mm512_rcp14_ps(x);
    return y + y * (1.0f - x * y);
  }
#endif
  return 1 / x;
}

// The even slots of a and then of b; or the odd ones.
template <int Parity, class V>
[[gnu::always_inline]] inline V alternate_slots(V a, V b) {
#if defined(__clang__)
  constexpr int n = kSlots<V>;
  return make_lane<V>([&](int i) { return (2 * i < n ? a : b)[(2 * i + Parity) % n]; });
#else
  return __builtin_shuffle(a, b, make_lane<decltype(a < b)>([](int i) { return 2 * i + Parity; }));
#endif
}

[[gnu::always_inline]] inline FloatLane totals(const FloatLane* rows) {
  FloatLane sums[kLanes];
  const auto fold = [](FloatLane a, FloatLane b) {
    return alternate_slots<0>(a, b) + alternate_slots<1>(a, b);
  };
#pragma GCC unroll 8
  for (int i = 0; i < kLanes; ++i) sums[i] = fold(rows[2 * i], rows[2 * i + 1]);
#pragma GCC unroll 4
  for (int count = kLanes / 2; count > 0; count /= 2) {
#pragma GCC unroll 4
    for (int i = 0; i < count; ++i) sums[i] = fold(sums[2 * i], sums[2 * i + 1]);
  }
  return sums[0];
}

inline void transpose_slots(FloatLane* rows) {
#pragma GCC unroll 4
  for (int round = 1; round <= kLanes; round *= 2) {
    FloatLane next[2 * kLanes];
#pragma GCC unroll 8
    for (int i = 0; i < kLanes; ++i) {
      next[i] = alternate_slots<0>(rows[2 * i], rows[2 * i + 1]);
      next[kLanes + i] = alternate_slots<1>(rows[2 * i], rows[2 * i + 1]);
    }
#pragma GCC unroll 16
    for (int i = 0; i < 2 * kLanes; ++i) rows[i] = next[i];
  }
}

// While it lives, denormal numbers count as zero on x86, where they are a hundred times slower.
class FlushDenormals {
#if defined(__x86_64__)
 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  FlushDenormals(const FlushDenormals&) = delete;
  ~FlushDenormals() { _mm_setcsr(saved_); }

  // For code that must see the caller's mode, such as a Python signal handler.
  template <class Body>
  void suspended(const Body& body) const {
    _mm_setcsr(saved_);
    body();
    _mm_setcsr(saved_ | 0x8040);
  }

 private:
  unsigned saved_ = _mm_getcsr();
#else
 public:
  template <class Body>
  void suspended(const Body& body) const {
    body();
  }
#endif
};

}  // namespace rprox
