#pragma once

// What the solvers for total variation share: the scales of a problem, and its residual.
//
// x is optimal if each edge has a flux, tangent at its tail, of norm at most its alpha and with
// <flux, log> = alpha |log|, and if at each site the force vanishes: w log_x(sample), plus the
// fluxes that leave, less those that arrive.

#include "solvers/solvers.hpp"
#include "terms/graph.hpp"

namespace rprox {

// How far a point and its fluxes are from those conditions.
struct Violations {
  void merge(const Violations& other) {
    cost += other.cost;
    edge_gap += other.edge_gap;
    largest_square = std::max(largest_square, other.largest_square);
    squares += other.squares;
  }
  // A force over the scale of its site, or the change of a flux over its step.
  void add_square(double square) {
    largest_square = std::max(largest_square, square);
    squares += square;
  }

  double cost = 0, largest_square = 0, squares = 0;
  double edge_gap = 0;  // alpha |log| - <flux, log> over the edges: their part of the duality gap
};

// The sizes of Euclidean data, which may be in any units.
struct DataLengths {
  DataLengths(const Manifold& base, Index sites, const double* x);

  double spread = 1, rounding = 0;
  double unit = 1;  // of the residual
};

class Denoising {
 public:
  Denoising(const SampleSettings& settings, Samples given, double given_alpha, Monitor& supervisor);

  // Both are divided by `cost_unit`.
  double weight(Index site) const { return data.weight(site) * inverse_unit_; }
  double edge_alpha(Index edge) const { return alpha * graph.weight(edge); }
  // Turns a force into a length: the weight, or in a hole what its edges can exert.
  double scale_of(Index site) const { return scales_ ? scales_[site] : inverse_unit_; }
  double edge_scale(Index tail, Index head) const {
    return scales_ ? 2 / (1 / scales_[tail] + 1 / scales_[head]) : inverse_unit_;
  }

  // For a large alpha, the answer on a component is its mean. Where fluxes along a spanning tree
  // prove that, this sets x and calls store(edge, flux).
  void try_constant(double* x, const std::function<void(Index, const double*)>& store) const;

  // An edge between antipodes is a ridge, where a run may come to rest although every move shortens
  // it. If this one is about to, moves such edges over the ridge and returns true.
  bool leave_antipodes(double* x, const Violations& violations) const;

  double residual(const Violations& violations) const;
  // The length of edge that the tolerance can ignore.
  double negligible_length(const Violations& violations) const;
  // As Monitor::done.
  bool done(const double* x, const Violations& violations, double step, double moved) const;

  const Manifold& base;
  const Graph graph;
  const Samples data;
  Monitor& monitor;
  const DataLengths lengths;
  double cost_unit, alpha;
  bool has_holes = false;

 private:
  void choose_scales();
  bool may_be_constant(const double* x) const;
  double gap_unit(const Violations& violations) const;

  double inverse_unit_, alpha_sum_ = 0;
  mutable int escapes_ = 0;
  Vector scales_;  // empty without weights
};

// Reports to the monitor, and ends a run that has converged to a cost too large to represent.
bool denoising_done(Monitor& monitor, const Report& report);

// Each starts at monitor.start(). Those that return false have not ended the run.
void primal_dual_tv(const Denoising& problem);
bool linearized_tv(const Denoising& problem);
bool exact_chain_tv(const SampleSettings& settings, Samples data, double alpha, Monitor& monitor);

}  // namespace rprox
