#pragma once

// The logarithm of a positive definite matrix without eigenvectors, for one matrix or a Lane of
// them. It takes the flops of 1.7 matrix products, and works in two packed triangles.

#include "linalg/complex.hpp"

namespace rprox {

template <class Z>
struct MatrixLog {
  using T = RealOf<Z>;

  // On entry the lower half of A - shift I, and on return that of log A, unless only its norm is
  // wanted. A shift of 1 keeps the digits of a logarithm that is small.
  Z* matrix;
  T shift;

  T norm{};               // of log A
  T least{}, greatest{};  // bounds on the spectrum. Where `least` is not positive, all else is void
  // Of each eigenvalue's logarithm. Rounding adds a few epsilon times greatest / least.
  double truncation = 0;
};

// The truncation is below `allowed`, or else below the rounding.
template <class Z>
void matrix_log(Index n, MatrixLog<Z>& log, double allowed, bool norm_only);

// The same in single precision, for one matrix or for one or two Lanes of them. False, with the
// matrices untouched, if any is too ill-conditioned for that.
template <class Z>
bool rough_matrix_log(Index n, MatrixLog<Z>* logs, Index count, double allowed);

// The square root is `factor` times `matrix`. Its truncation is relative to each eigenvalue, and it
// has no `norm`.
template <class T>
struct MatrixRoot : MatrixLog<T> {
  T factor{}, trace{};
};

// Small eigenvalues mostly keep their digits if the entries grow from the first row to the last.
template <class T>
void matrix_root(Index n, MatrixRoot<T>& root);

inline constexpr double kFloatEpsilon = std::numeric_limits<float>::epsilon();

}  // namespace rprox
