#pragma once

// A problem of total variation, with the units that its data fix, and the state of its solution.
//
// Write z for a difference, c for its coefficient, and K for its derivative in the moves v of the
// sites. A group costs |c z|, which is the largest <flux, c z> over fluxes of norm at most 1. The
// force on the sites is minus the gradient of the fidelity and of those products.

#include "denoising/stencil_rows.hpp"
#include "solvers/solver.hpp"

namespace rprox {

// The lengths of Euclidean data, which may be in any units. On other manifolds they are 1.
struct DataLengths {
  DataLengths(const Manifold& base, Index sites, Samples data);

  // What the tolerance is relative to, for a sample that no edge moves farther than `reach`.
  DoubleRow unit(const DoubleRow& reach) const;

  bool has_units;
  double spread = 1;  // about the range, without outliers
  bool is_constant = false;
};

// Costs are in `cost_unit`, and vectors in compressed frame coordinates, n to a vector.
class Denoising {
 public:
  struct Range {
    double least = kInfinity, greatest = 0;  // of the positive numbers
    bool has_zeros = false;
  };

  // Without a fidelity to samples, `given` only tells the lengths.
  Denoising(const GraphSettings& domain, Samples given, const TvModel& given_model);

  double weight(Index site) const { return data.weight(site) / cost_unit; }
  // Only for a first-order model.
  double edge_alpha(Index edge) const { return model.alpha / cost_unit * graph.weight(edge); }
  // For each site, the sum of the coefficients of its edges.
  Vector strongest_pulls() const;
  // Throws unless the squares of lengths are in range.
  void require_ordinary_spread() const;

  DoubleRow coefficients(const Stencil::Block& block, Index difference) const {
    return DoubleRow::at(stencil.coefficients +
                         (block.first_difference + difference) * Stencil::kBlock);
  }
  // The Hessian of the fidelity in flat space, or the bound that stands in for it.
  DoubleRow fidelity_weights(const Stencil::Block& block) const;
  // These are for the group of the differences from `first` to `end`: its largest coefficient, the
  // largest entry of a field at the sites that it leads to, and the mobility of both ends.
  DoubleRow heaviest(const Stencil::Block& block, Index first, Index end) const {
    DoubleRow found = coefficients(block, first);
    for (Index t = first + 1; t < end; ++t) found = at_least(found, coefficients(block, t));
    return found;
  }
  DoubleRow largest_at_heads(const SiteField<double>& field, const Stencil::Block& block,
                             Index first, Index end) const;
  DoubleRow group_mobility(const Stencil::Block& block, Index first, Index end) const;
  // The inner products at the sites of a block, summed over `rows / n` vectors.
  [[gnu::always_inline]] DoubleRow products(const Stencil::Block& block, const double* x,
                                            Index rows, const DoubleRow* u,
                                            const DoubleRow* v) const {
    return base.offers.frames ? row_products(rows, u, v) : metric_products(block, x, rows, u, v);
  }
  // For a fidelity that is a term: the bound on its Hessian.
  void set_stiffness(double stiffness);

  const GraphSettings& settings;
  const Manifold& base;
  const TvModel model;
  const Index n;
  const double curvature;  // the largest magnitude
  const bool is_flat;      // no vector changes in a transport
  // A single log is parallel to its flux in the end, so transport serves as its derivative. Only
  // sums of logs need the Jacobi fields.
  const bool needs_jacobi_fields;
  const std::vector<Angle> angles;
  const Graph graph;
  const Samples data;
  const Range weights, edge_weights;  // as given
  DataLengths lengths;
  const double cost_unit;
  const Stencil stencil;
  const Range coefficient_range;
  double least_stiffness;  // with which the fidelity holds a sample
  // Turns a force into a length: one over that stiffness, or in a hole over what its edges exert.
  const SiteField<double> mobilities;

 private:
  double stiffness_of(Index site) const;
  double choose_cost_unit() const;
  void choose_mobilities();
  Vector anchorage() const;
  DoubleRow metric_products(const Stencil::Block& block, const double* x, Index rows,
                            const DoubleRow* u, const DoubleRow* v) const;
};

// A point with its fluxes, and what the judge found there. That poses the flat problem: the least
// sum of stiffness |v|^2 / 2 - <pull of the fidelity, v> and of |c (z + K v)|.
struct TvState {
  explicit TvState(const Denoising& problem);

  // From a flux along an edge of the graph whose norm is at most the edge's alpha.
  void set_flux(const Denoising& problem, Index edge, const double* flux) const;

  const Vector x;
  const Buffer<DoubleRow> fluxes, differences;
  const SiteField<double> forces, moves;
  // What the curvature adds to the Hessian at each site, roughly; and then the whole Hessian.
  const SiteField<double> stiffness;
  // Of the fidelity. A term supplies them, and otherwise they are kept only if a solver asks.
  SiteField<double> pulls;
};

}  // namespace rprox
