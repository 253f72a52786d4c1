#pragma once

// The judge of total variation. x is optimal if each edge has a flux, tangent at its tail, of norm
// at most its alpha and with <flux, log> = alpha |log|, and if at each site the force vanishes:
// w log_x(sample), plus the fluxes that leave, less those that arrive.

#include "denoising/denoising.hpp"

namespace rprox {

// Edges that should vanish add to the cost in proportion to their length, so the pointwise
// conditions alone would leave it less accurate than the points. The duality gap counts too, in
// units of this share of the cost.
inline constexpr double kGapShare = 1e-3;

// How far a point and its fluxes are from those conditions, beyond rounding.
struct Violations {
  void merge(const Violations& other);

  double cost = 0, gap = 0;
  // Of the forces over the scales of their sites, and the changes of the fluxes over their steps.
  double largest_square = 0, squares = 0;
  double longest_sample = 0, longest_edge = 0, largest_pull = 0;
  double rounding_cost = 0;  // of the samples that are within rounding of their points
};

struct TvReport : Report {
  bool is_finite() const { return std::isfinite(violations.cost + violations.squares); }

  Violations violations;
  double pointwise;  // the residual without the gap
};

// The judge's pass is the only one over the geometry. A solver takes the logs from it, and may
// change the fluxes of a batch of edges before they are judged.
class TvObserver {
 public:
  virtual void on_samples(Index /*count*/, const Index* /*sites*/, const double* /*logs*/) {}
  virtual void on_edges(Index /*chunk*/, Index /*first*/, Index /*count*/, Items /*tails*/,
                        const double* /*logs*/) {}

 protected:
  ~TvObserver() = default;
};

class TvJudge final : public Judge {
 public:
  TvJudge(const Denoising& problem, const Monitor& monitor, const double* start)
      : problem_(&problem), rounding_(problem, monitor, start) {}
  // For `examine_line` alone.
  explicit TvJudge(const Monitor& monitor) : rounding_(monitor) {}

  // Leaves the force at each site in `forces`. `observer` may be null.
  TvReport examine(const double* x, const double* fluxes, double* forces,
                   TvObserver* observer) const;
  // The same for a signal of numbers without weights, which needs no graph. fluxes[k] arrives at
  // site k, so the first and the last of the sites + 1 are zero.
  TvReport examine_line(Index sites, const double* samples, double alpha,
                        const DataLengths& lengths, const double* x, const double* fluxes) const;

  [[gnu::always_inline]] double rounding(const double* x) const { return rounding_.at(x); }

 private:
  template <class Size>
  class Pass;

  TvReport conclude(const double* x, const Violations& found, double unit, double cost_unit) const;

  const Denoising* problem_ = nullptr;
  const SiteRounding rounding_;
};

}  // namespace rprox
