#pragma once

// The geometry of total variation, for one row of links at a time.

#include "denoising/denoising.hpp"
#include "manifolds/jacobi_fields.hpp"

namespace rprox {

// The logs along one row of links, and their derivatives: d log = A v_head - B v_tail.
class LinkRow {
 public:
  // The link -1 leads to the samples.
  LinkRow(const Denoising& problem, const double* x, const Stencil::Block& block, Index link);

  void logs(DoubleRow* out) const { scatter(logs_, out); }
  // These three are for links between sites of a curved manifold. They may work in place.
  void pull_back(const DoubleRow* flux, DoubleRow* b_flux, DoubleRow* a_transposed_flux) const;
  void push_forward(const DoubleRow* at_tails, const DoubleRow* at_heads, DoubleRow* out);
  // About the norm of B - I, which also bounds by how much that of A exceeds 1.
  DoubleRow distortion() const;

 private:
  void scatter(const double* vectors, DoubleRow* rows) const;
  Vector to_frames(const DoubleRow* rows, bool make_tangent) const;
  void from_frames(const double* frames, DoubleRow* rows, bool make_tangent) const;
  Vector stretched(Derivative derivative, const double* frames) const;

  const Manifold& base_;
  const Index size, n;
  Index count_ = 0;      // of the links that are present
  Buffer<Index> sites_;  // their tails, and from kBlock on their heads
  Items tails_, heads_;
  Vector logs_;
  std::unique_ptr<ParallelTransport> outward_, inward_;
  std::unique_ptr<JacobiFields> fields_;
};

// The matrices A and the lower halves of B, for each row of links.
template <class Real>
struct StoredDerivatives {
  StoredDerivatives(const Denoising& problem, Index rows)
      : n(problem.n),
        stride_(n * n + (problem.needs_jacobi_fields ? n * (n + 1) / 2 : 0)),
        entries_(rows * stride_) {}

  void set(Index row, LinkRow&& link) {
    Row<Real>*a = entries_ + row * stride_, *b = a + n * n;
    const Buffer<DoubleRow> b_column(n), a_row(n);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j) b_column[j] = double(i == j);
      link.pull_back(b_column, b_column, a_row);
      for (Index j = 0; j < n; ++j) *a++ = Row<Real>(a_row[j]);
      for (Index j = 0; j <= i && has_b(); ++j) *b++ = Row<Real>(b_column[j]);
    }
  }

  template <class Size>
  [[gnu::always_inline]] void push(Size size, Index row, const Row<Real>* tails,
                                   const Row<Real>* heads, Row<Real>* out) const {
    const Row<Real>* a = entries_ + row * stride_;
    for (Index i = 0; i < size; ++i)
      out[i] = row_products(size, a + i * size, heads) - times_b(size, a, tails, i);
  }
  template <class Size>
  [[gnu::always_inline]] void pull(Size size, Index row, const Row<Real>* flux, Row<Real>* at_tails,
                                   Row<Real>* at_heads) const {
    const Row<Real>* a = entries_ + row * stride_;
    for (Index j = 0; j < size; ++j) {
      Row<Real> sum = a[j] * flux[0];
      for (Index i = 1; i < size; ++i) sum += a[i * size + j] * flux[i];
      at_heads[j] = sum;
      at_tails[j] = times_b(size, a, flux, j);
    }
  }

  // The entries for the link in slot k of a row.
  Real a(Index row, Index i, Index j, Index k) const {
    return entries_[row * stride_ + i * n + j][k];
  }
  Real b(Index row, Index i, Index j, Index k) const {
    const Index low = std::min(i, j), high = std::max(i, j);
    return has_b() ? entries_[row * stride_ + n * n + high * (high + 1) / 2 + low][k]
                   : Real(i == j);
  }

 private:
  bool has_b() const { return stride_ > n * n; }

  template <class Size>
  [[gnu::always_inline]] Row<Real> times_b(Size size, const Row<Real>* a, const Row<Real>* v,
                                           Index i) const {
    if (!has_b()) return v[i];
    const Row<Real>* b = a + size * size;
    Row<Real> sum = row_products(i + 1, b + i * (i + 1) / 2, v);
    for (Index j = i + 1; j < size; ++j) sum += b[j * (j + 1) / 2 + i] * v[j];
    return sum;
  }

  const Index n, stride_;
  const Buffer<Row<Real>> entries_;
};

}  // namespace rprox
