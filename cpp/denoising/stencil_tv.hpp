#pragma once

// Denoising with the norms of a Stencil: the problem, its geometry, and its linearisation.
//
// Write z for a difference, c for its coefficient, and K for its derivative in the moves v of the
// sites. A group costs |c z|, which is the largest <flux, c z> over fluxes of norm at most 1. The
// force on the sites is minus the gradient of the squared fidelity and of those products.

#include <optional>

#include "denoising/denoising.hpp"
#include "denoising/stencil_rows.hpp"
#include "manifolds/jacobi_fields.hpp"

namespace rprox {

// Costs are in the `cost_unit` of `samples`, and vectors in compressed frame coordinates.
struct StencilProblem {
  StencilProblem(const Denoising& given, const TvModel& model);

  DoubleRow coefficients(const Stencil::Block& block, Index difference) const {
    return DoubleRow::at(stencil.coefficients +
                         (block.first_difference + difference) * Stencil::kBlock);
  }
  // Of the squared distances to the samples.
  DoubleRow fidelity_weights(const Stencil::Block& block) const;

  // The least that the fidelity holds a sample with.
  double typical_stiffness() const;

  const Denoising& samples;
  const Manifold& base;
  const Index n;
  const double curvature;  // the largest magnitude
  // A single log is parallel to its flux in the end, so transport serves as its derivative. Only
  // sums of logs need the Jacobi fields.
  const bool needs_jacobi_fields;
  const Stencil stencil;
  const std::vector<Angle> angles;
  const Denoising::Range coefficient_range;
  // Whether a block reaches a site that no squared fidelity holds, as in a hole.
  const Buffer<bool> is_loose;
};

// The logs along one row of links, and their derivatives: d log = A v_head - B v_tail.
class LinkRow {
 public:
  // The link -1 leads to the samples.
  LinkRow(const StencilProblem& problem, const double* x, const Stencil::Block& block, Index link);

  void logs(DoubleRow* out) const { to_rows(count_, n, logs_, out); }
  // These three are for links between sites of a curved manifold. They may work in place.
  void pull_back(const DoubleRow* flux, DoubleRow* b_flux, DoubleRow* a_transposed_flux) const;
  void push_forward(const DoubleRow* at_tails, const DoubleRow* at_heads, DoubleRow* out);
  // About the norm of B - I, which also bounds by how much that of A exceeds 1.
  DoubleRow distortion() const;

 private:
  Vector to_frames(const DoubleRow* rows, bool make_tangent) const;
  void from_frames(const double* frames, DoubleRow* rows, bool make_tangent) const;
  Vector stretched(Derivative derivative, const double* frames) const;

  const Manifold& base_;
  const Index count_, size, n;
  const Items tails_;
  Vector heads_, logs_;
  std::unique_ptr<ParallelTransport> outward_, inward_;
  std::unique_ptr<JacobiFields> fields_;
};

// The matrices A and the lower halves of B, for each row of links.
template <class Real>
struct StoredDerivatives {
  explicit StoredDerivatives(const StencilProblem& problem)
      : n(problem.n),
        stride_(n * n + (problem.needs_jacobi_fields ? n * (n + 1) / 2 : 0)),
        entries_(problem.stencil.link_rows * stride_) {}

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

  Row<Real> a(Index row, Index i, Index j) const { return entries_[row * stride_ + i * n + j]; }
  Row<Real> b(Index row, Index i, Index j) const {
    const auto [low, high] = std::minmax(i, j);
    return has_b() ? entries_[row * stride_ + n * n + high * (high + 1) / 2 + low] : double(i == j);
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

// A point with its fluxes, and what the judge found there. That poses the flat problem: the least
// sum of stiffness |v|^2 / 2 - <pull of the fidelity, v> and of |c (z + K v)|.
struct StencilState {
  explicit StencilState(const StencilProblem& problem);

  const Vector x;
  const Buffer<DoubleRow> fluxes, differences;
  const SiteField<double> forces;
  // What the curvature adds to the Hessian at each site, roughly; and then the whole Hessian.
  const SiteField<double> stiffness;
  const SiteField<double> moves;
};

// The duality gap, in two parts, and each for the firm and the loose blocks.
struct StencilGap {
  double total() const { return of_norms[0] + of_norms[1] + of_forces[0] + of_forces[1]; }

  double cost = 0;           // without what rounding explains
  double of_norms[2] = {};   // |c z| - <flux, c z>
  double of_forces[2] = {};  // what a site could gain by following its force
  double rounding_cost = 0;  // the rest of the cost
  double longest = 0;        // of the differences and of the logs to the samples
  double longest_link = 0;   // under curvature
};

struct StencilReport : Report {
  StencilGap gap;
};

class StencilJudge final : public Judge {
 public:
  StencilJudge(const StencilProblem& problem, const Monitor& monitor, const double* start);

  // Reads the point and the fluxes, and writes the differences, forces and stiffness.
  StencilReport examine(const StencilState& state) const;

 private:
  void examine_block(const StencilState& state, Index b, DoubleRow* work, StencilGap& found) const;

  const StencilProblem& problem_;
  const SiteRounding rounding_;
  double negligible_cost_;
};

struct FlatStep {
  double cost;
  double work;  // of the forces that the flat problem expects after the moves, along those
};

// Improves the fluxes for the flat problem, and finds its moves.
class FlatStencilSolver {
 public:
  virtual ~FlatStencilSolver() = default;
  virtual FlatStep advance(const StencilState& state, const StencilGap& gap) = 0;
};

// What the primal-dual method has learnt, which outlasts a change of its precision.
struct PrimalDualSchedule {
  Index steps = 0;
  double step_lengths[2] = {0.1, 0.1};  // of the firm and the loose blocks, over the spread
};

// Infinite where it would need too much memory.
double newton_step_cost(const StencilProblem& problem);

std::unique_ptr<FlatStencilSolver> make_stencil_primal_dual(const StencilProblem& problem,
                                                            PrimalDualSchedule& schedule,
                                                            bool single_precision);
// Takes one step for each call.
std::unique_ptr<FlatStencilSolver> make_stencil_newton(const StencilProblem& problem);

}  // namespace rprox
