#pragma once

// The judge of total variation. A point is optimal if each group of differences has a flux of norm
// at most 1 with <flux, c z> = |c z|, and if the force vanishes at each site. It measures both
// conditions at each site, on that site's scale, and adds them up to a duality gap.

#include "denoising/denoising.hpp"

namespace rprox {

// Differences that should vanish add to the cost in proportion to their length, so the pointwise
// conditions alone would leave it less accurate than the points. The gap over the cost must be this
// share of what they may be.
inline constexpr double kGapShare = 1e-3;

// How far a point and its fluxes are from those conditions, beyond rounding.
struct Violations {
  void merge(const Violations& other);
  double gap() const { return of_norms + of_forces; }

  double cost = 0;
  // The cost without what rounding explains, and with little of the lengths beyond a few spreads.
  // So the cost of an outlier pays for no error elsewhere.
  double counted_cost = 0;
  double rounding_cost = 0;  // of the lengths that are within rounding of zero
  double of_norms = 0;       // the part of the gap that is |c z| - <flux, c z>
  double of_forces = 0;      // and what a site could gain by following its force
  // A force is measured by the move that it asks for, and a flux by how far z is from one that it
  // fits. This is the largest of those lengths in its unit, and the sum of their squares.
  double largest = 0, squares = 0;
  double force_squares = 0, step_squares = 0;  // times the stiffness; the latter of FluxRule::step
  double longest = 0;                          // of the differences and the logs to the samples
  double longest_link = 0, longest_sample = 0, largest_pull = 0;
};

struct TvReport : Report {
  bool is_finite() const { return std::isfinite(found.cost + found.squares); }

  Violations found;
  double pointwise, gap;  // the two parts of the residual
};

// The judge's pass is the only one over the geometry, so a solver may ask it to improve the fluxes
// before they are judged.
struct FluxRule {
  // A flux turns along its differences if those are longer than this, or than so many times the
  // length by which they can move their sites.
  double saturating_length = kInfinity, saturating_reaches = kInfinity;
  double step = 0;  // or it moves by so many times the differences, in that length
};

class TvJudge final : public Judge {
 public:
  // No rounding is forgiven if the tolerance asks for more digits than there are. The point `start`
  // shows the rounding of a curved manifold.
  TvJudge(const Denoising& problem, double tolerance, const double* start);
  // For `examine_line` alone.
  explicit TvJudge(double tolerance);

  // Reads the point and the fluxes, and writes the differences, forces and stiffness. `term_value`
  // is that of a fidelity that is a term.
  TvReport examine(const TvState& state, const FluxRule& rule = {}, double term_value = 0) const;
  // The same for a signal of numbers without weights, which needs no stencil. fluxes[k] arrives at
  // site k, so the first and the last of the sites + 1 are zero.
  TvReport examine_line(Index sites, const double* samples, double alpha,
                        const DataLengths& lengths, const double* x, const double* fluxes) const;

  // The length that rounding hides at a site.
  [[gnu::always_inline]] double rounding(const double* x) const {
    double largest = 0;
    for (const Index i : varying_) largest = std::max(largest, std::abs(x[i]));
    return fixed_rounding_ + relative_rounding_ * largest;
  }

 private:
  struct Pass;

  const Denoising* problem_ = nullptr;
  double fixed_rounding_ = 0, relative_rounding_;
  mutable double softest_ = kInfinity;  // of the stiffnesses that a term has had
  std::vector<Index> varying_;          // the Euclidean coordinates in which the samples differ
};

// The tolerance that a judge is made with: that of the monitor, or infinity if it has none.
double judged_tolerance(const Monitor& monitor);

}  // namespace rprox
