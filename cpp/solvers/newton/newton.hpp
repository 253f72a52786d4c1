#pragma once

// Newton's method on the merit function of model.hpp, whose barriers fall as the points come near
// its minimum. In each round, every problem of the group finds a step, is judged, searches along
// the step, and adapts its barriers, penalties and damping.

#include "solvers/newton/measures.hpp"

namespace rprox {

class Newton {
 public:
  Newton(const Manifold& manifold, Group problems, const Problem& first, const double* point,
         const Limits& limits);

  void solve(const Problem* problems, Index count);

  // For a caller that has its own judge, and changes the linear maps of one problem between steps.
  // After `begin`, each step starts at `from` and ends at `to`. It returns its multiple, or 0.
  void begin(const Problem* problems, Index count);
  // Gives the barriers this sum of weights.
  void set_gap(double gap) { restart_barriers(gap / state_.barriers, state_.running); }
  double step_from(const double* from, double* to);
  // Those of a composite, after that step.
  const double* multipliers(std::size_t part) const {
    return model_.parts[part].rows->multipliers.data();
  }

 private:
  // newton.cpp
  void begin_barriers();
  Lane cone_weight(Lane mu) const;
  void restart_barriers(Lane mu, LaneMask problems);
  LaneMask is_above_start() const;
  LaneMask return_to_start(LaneMask problems);
  void raise_cone_barrier(LaneMask problems);
  LaneMask raise_penalties(LaneMask problems, LaneMask is_centred);
  LaneMask lower_barriers(LaneMask problems);
  void adapt(LaneMask problems);
  void watch_growth(LaneMask problems);
  void end(LaneMask problems, Status status, Fault fault = Fault::none);
  Measures& measured();
  Lane rounding();

  // steps.cpp
  LaneMask factorise();
  void find_step();
  void find_changes(const Field& step);
  LaneMask find_negative_curvature(LaneMask problems);
  Lane slope_gain(Lane t) const;
  LaneMask correct(const Field& step, LaneMask problems, const Field& correction);
  void search(LaneMask problems, LaneMask is_escape);

  // verdicts.cpp
  LaneMask propose();
  LaneMask passing(LaneMask problems);
  LaneMask snap(LaneMask problems);
  void land(LaneMask problems, LaneMask exact);
  LaneMask lies_on_edge(LaneMask problems);
  void report(const Point& at, LaneMask problems, LaneMask vetoed);

  // What each problem carries from round to round.
  struct State {
    LaneMask running = kNone;
    LaneMask exact = kNone;             // the fits get their second derivatives
    LaneMask is_unbent = kNone;         // this step leaves out the bending of the manifold
    LaneMask has_exact_factor = kNone;  // from the latest point
    LaneMask is_near_end = kNone;       // the step promises little more than the tolerance
    LaneMask is_escaping = kNone;       // the step is a direction of negative curvature
    LaneMask cannot_escape = kNone;     // such a step has failed since the barriers last changed
    LaneMask is_ending = kNone;         // `endings` holds its status, unless the judge passes it
    LaneMask has_drowned = kNone;
    Lane tolerance{};
    Lane mu{}, barriers{}, gap{};  // the weight of a barrier, their number, and the sum of weights
    Lane fall = lane_of(1);        // of mu, at its next change
    Lane goal{};                   // for the distance of a row from its kink, in its units
    Lane lowerings{};              // of that goal
    Lane damping{}, shift{};       // multiples of the metric: that asked for, and that needed
    Lane boost = lane_of(1);       // the first multiple of the step to try
    Lane start_cost = lane_of(kInfinity);  // while the run may return there
    Lane first_gap{}, first_size{}, first_extent{}, last_extent{};
    Lane last_decrement = lane_of(kInfinity), least_decrement = lane_of(kInfinity);
    // Counts of steps: since mu changed, without progress, cut short by the edge of a cone, of
    // growth, and until the fits may try their second derivatives again. Then of points that
    // passed without a landing.
    Lane steps_at_mu{}, idle{}, cuts{}, growths{}, deep_steps{}, rest{}, landings{};
    Lane multiple = lane_of(kNaN), moved = lane_of(kNaN);  // of the last step
  };
  // How the last search ended.
  struct Search {
    LaneMask passed, meets_edge, was_capped, was_blocked;
    Lane first;  // multiple
    Merit merit;
  };

  const Group group_;
  Model model_;
  Measures measures_;
  Point at_, trial_, start_;
  Field step_, added_;
  State state_;
  Search search_{};
  Merit merit_;
  Lane decrement_{};  // what the step gains to first order
  std::pair<Status, Fault> endings_[kLanes];
  std::vector<double> multipliers_;
};

// By how much the caution with robust losses rises or falls at a time.
inline constexpr double kCautionStep = 3;
// The multiple of the metric below which negative curvature is taken for an error of the Hessian.
inline constexpr double kLeastCurvature = 1e-6;
// The most, as a share of the diagonal, that the rounding of a factorisation needs.
inline constexpr double kRoundingShift = 1e-13;

}  // namespace rprox
