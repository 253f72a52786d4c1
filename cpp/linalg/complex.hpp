#pragma once

// Complex numbers of doubles or of Lanes, laid out as NumPy's are. The functions also take real
// numbers, so that one kernel serves symmetric and Hermitian matrices.

#include "linalg/vectors.hpp"

namespace rprox {

template <class T>
struct Complex {
  Complex& operator+=(Complex other) { return *this = *this + other; }
  friend Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
  friend Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
  friend Complex operator-(Complex a) { return {-a.re, -a.im}; }
  friend Complex operator*(T a, Complex b) { return {a * b.re, a * b.im}; }
  friend Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
  }

  T re, im;
};

template <class T, bool IsComplex>
using Number = std::conditional_t<IsComplex, Complex<T>, T>;

template <class Z>
inline constexpr bool kIsComplex = false;
template <class T>
inline constexpr bool kIsComplex<Complex<T>> = true;

template <class T>
T& real(T& x) {
  return x;
}
template <class T>
T& real(Complex<T>& z) {
  return z.re;
}
template <class T>
const T& real(const Complex<T>& z) {
  return z.re;
}

template <class Z>
using RealOf = std::decay_t<decltype(real(std::declval<Z&>()))>;

template <class Z>
Z from_real(RealOf<Z> x) {
  Z z{};
  real(z) = x;
  return z;
}

// Applies a function to the real parts of its arguments, and then to the imaginary parts.
template <class Function, class Z, class... More>
[[gnu::always_inline]] inline auto by_parts(const Function& function, const Z& z,
                                            const More&... more) {
  if constexpr (kIsComplex<Z>) {
    return Complex<decltype(function(z.re, more.re...))>{function(z.re, more.re...),
                                                         function(z.im, more.im...)};
  } else {
    return function(z, more...);
  }
}

template <class Z>
[[gnu::always_inline]] inline Z conjugate(Z z) {
  if constexpr (kIsComplex<Z>) z.im = -z.im;
  return z;
}

// Re(a conj(b))
template <class Z>
[[gnu::always_inline]] inline RealOf<Z> real_product(Z a, Z b) {
  if constexpr (kIsComplex<Z>) {
    return a.re * b.re + a.im * b.im;
  } else {
    return a * b;
  }
}

// sum += a b, as fused multiply-adds alone. A factor may be a scalar that all slots share.
template <class Z, class A, class B>
[[gnu::always_inline]] inline void add_product(Z& sum, A a, B b) {
  if constexpr (kIsComplex<Z>) {
    sum.re = sum.re + a.re * b.re - a.im * b.im;
    sum.im = sum.im + a.re * b.im + a.im * b.re;
  } else {
    sum += a * b;
  }
}

template <class Z>
[[gnu::always_inline]] inline void subtract_product(Z& sum, Z a, Z b) {
  if constexpr (kIsComplex<Z>) {
    sum.re = sum.re - a.re * b.re + a.im * b.im;
    sum.im = sum.im - a.re * b.im - a.im * b.re;
  } else {
    sum -= a * b;
  }
}

template <class Z, class From>
[[gnu::always_inline]] inline Z splat_number(From z) {
  return by_parts([](auto part) { return splat<RealOf<Z>>(part); }, z);
}

// The real and imaginary parts of an array, one after the other.
template <class Z>
RealOf<Z>* parts(Z* z) {
  return reinterpret_cast<RealOf<Z>*>(z);
}
template <class Z>
const RealOf<Z>* parts(const Z* z) {
  return reinterpret_cast<const RealOf<Z>*>(z);
}
template <class Z>
inline constexpr Index kParts = kIsComplex<Z> ? 2 : 1;

// The real 2 rows x 2 columns matrix with the block [[a, b], [-b, a]] for an entry a + bi. This map
// respects products, Cholesky factors and matrix functions, and doubles each eigenvalue's count.
template <class Entry>
void embed(Index rows, Index columns, const Entry& entry, double* out) {
  for (Index i = 0; i < rows; ++i, out += 4 * columns) {
    for (Index j = 0; j < columns; ++j) {
      const Complex<double> z = entry(i, j);
      out[2 * j] = out[2 * (columns + j) + 1] = z.re;
      out[2 * j + 1] = z.im;
      out[2 * (columns + j)] = -z.im;
    }
  }
}

}  // namespace rprox
