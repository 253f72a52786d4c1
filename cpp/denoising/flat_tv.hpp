#pragma once

// Total variation in a flat space: the least sum of h |v|^2 / 2 - <force, v> over the sites and
// alpha |log + v_head - v_tail| over the edges, by FISTA on its dual. For given fluxes,
// v = (force + leaving - arriving) / h. A flux steps by log + v_head - v_tail over the sum of
// degree / h at its ends, and is shortened to alpha. The momentum restarts when it opposes the
// step.

#include "denoising/graph.hpp"

namespace rprox {

// The edges that leave and reach each site. Blocks of kLanes sites have equally many of each,
// filled up with the edge after the last, so that loops over them are regular.
struct Incidence {
  using EdgeNumber = std::uint32_t;

  explicit Incidence(const Graph& graph);

  Buffer<Site> degrees;
  Buffer<Index> rows;  // block b has those that leave in rows[2b] to rows[2b + 1], then the others
  Buffer<EdgeNumber> edges;  // kLanes to a row
};

// The arrays over edges end with one more that is zero.
struct FlatTv {
  // At most `most` steps, until their root mean square, as a length, is `ratio` times the first
  // or below `enough`. Leaves v in `moves`.
  void solve(Index most, double ratio, double enough);
  // The same for each region of scalars that saturated edges cut off, unless it is solved already.
  // Edges longer than `margin` are expected to stay saturated.
  void solve_regions(Index most, double ratio, double enough, double margin);

  // For vectors, by another method, which needs no `extrapolated` and destroys `logs`. `unit` is a
  // typical length.
  void solve_primal_dual(Index steps, double largest_step, double unit, bool in_floats);

  const Graph& graph;
  const Incidence& incidence;
  Index dimension;
  double alpha;
  double* logs;
  const double* mobilities;  // 1 / h
  double* forces;            // with the present fluxes; destroyed
  double *fluxes, *extrapolated, *moves;
  double& momentum_age;  // steps since the last restart
  // Confines the moves of a range of sites to their tangent spaces. May be empty.
  std::function<void(Index first, Index count)> confine = {};
};

}  // namespace rprox
