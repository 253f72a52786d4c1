#pragma once

// The Bures-Wasserstein geometry at one positive semidefinite matrix A, for any rank and condition.
//
// In the eigenbasis of A, let L = diag(l) be its root. A tangent vector moves that factor to L + H,
// where L H is symmetric, and has the length |H|. Its frame coordinates are the symmetric matrix W
// with H_ij = W_ij l_j sqrt(2 / (l_i^2 + l_j^2)), turned back to the basis of the channels. The
// ambient vector is V_ij = W_ij sqrt(2 (l_i^2 + l_j^2)). Where l_i and l_j both vanish, H_ij =
// W_ij. That null block raises the rank, and no ambient vector can show it.

#include "runtime/buffer.hpp"

namespace rprox {

// A variance that is below this share of its channel's, after the other channels are accounted for,
// is taken as rounding.
inline double negligible_variance(Index n) { return 64 * kEpsilon * double(n); }

class BuresFrame {
 public:
  BuresFrame(Index order, const double* x);

  // All matrices are full and symmetric, and in the basis of the channels.
  // NaN where the geodesic leaves the cone.
  void exp(const double* w, double* out) const;
  // Its error is a few epsilon times the size of the roots. Close to A it is relative.
  void log(const double* y, double* out) const;
  // Both give NaN if the null block is not negligible.
  void to_frame(const double* ambient, double* out) const;
  void from_frame(const double* w, double* out) const;
  // From the S of V = S A + A S. `out` may be `s`.
  void from_generator(const double* s, double* out) const;
  // Parallel transport of `count` vectors along w, to the frame at its end.
  void transport(const double* w, Index count, const double* v, const BuresFrame& end,
                 double* out) const;

  // Whether S + margin I is positive definite on the range of A.
  bool has_generator_above(const double* w, double margin) const;
  // Removes a null block whose square is below `variance`.
  void drop_null_block(double variance, double* w) const;
  // The eigenvectors as rows, those of the null space last.
  const double* axes() const { return axes_; }

  const Index n;
  Index rank = 0;
  double size = 0;  // the root of the trace

 private:
  // sqrt((l_i^2 + l_j^2) / 2), and H_ij / W_ij
  double mean_root(Index i, Index j) const { return means_[i * n + j]; }
  double share(Index i, Index j) const { return roots_[j] / mean_root(i, j); }
  double true_root(Index i) const { return i < rank ? roots_[i] : 0; }

  Vector to_eigenbasis(const double* a) const;
  void from_eigenbasis(const double* a, double* out) const;
  template <class Entry>
  void scale_entries(const double* a, double* out, const Entry& entry) const;
  double null_norm(const double* a) const;
  Vector factor_move(const double* w) const;
  bool is_above(const double* w, double margin, double error) const;
  void keep_digits(const double* y, bool has_no_null_block, double* w) const;

  const Vector x_, axes_, means_;
  const Vector roots_;  // those of the null space are tiny and equal, which gives the right limits
  double least_root_ = 0;
};

}  // namespace rprox
