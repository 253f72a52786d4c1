// The rounds of Newton's method, and how its barriers, penalties and damping adapt between them.

#include "solvers/newton/newton.hpp"

namespace rprox {
namespace {

constexpr struct {
  double fall = 10, slow_fall = 5, fastest_fall = 100;  // of mu, once the point is centred
  double easy = 0.03;  // of the gap; if two steps leave no more than this, mu falls faster
  double least_first_mu = 0.01;  // of force times length; a start on the kinks suggests none
  // A multiplier keeps a share of its distance to the end of its interval, which falls from the
  // most to the least as the multiple of the step grows to 1 / keeping.
  double most_kept = 0.5, least_kept = 0.005, keeping = 3;
  double goal = 0.1;           // of the tolerance, that all rows together may be from their kinks
  double low_barriers = 1e-4;  // of the first ones
  double lift = 0.1;           // of the penalties' value, to which the barriers rise with them
  double hopeless =
      1e13;  // times the objective; penalties that are still paid there always will be
  double barrier_cuts = 4;  // such steps with the barrier, before it rises
  double edge_cuts =
      2;  // steps in a row that the edge of a cone cuts short before it gets a barrier
  // Gauss and Newton's model is left when a step gains less than this share of the cost (Fletcher
  // and Xu), and leaves more than this share of the decrement.
  double small_gain = 0.2, slow_decrement = 1e-3;
  double least_caution = 0.02;  // with less, robust losses get their exact weights
  double short_step = 0.2;      // of the first trial; a shorter one asks for damping
  double least_damping = 1e-10;
  double idle_steps = 3, last_idle_step = 7;
  double far = 1e30, growth = 1.5, growths = 3;  // a point that goes on so is unbounded
  double deep = 1e12, deep_steps = 60;  // and so is one that lingers so far out and so far down
  // Problems share the lanes up to this dimension, and so many entries of their Jacobians.
  Index lane_dimension = 32, lane_entries = 40000;
} kNewton;

}  // namespace

Newton::Newton(const Manifold& manifold, Group problems, const Problem& first, const double* point,
               const Limits& limits)
    : group_(problems),
      model_(manifold, group_, first, point, limits),
      measures_(model_),
      at_(model_.make_point()),
      trial_(model_.make_point()),
      start_(model_.has_kinks ? model_.make_point() : Point()),
      step_(group_, model_.sites.dimension),
      added_(group_, model_.sites.dimension) {}

Measures& Newton::measured() {
  measures_.update(state_.is_ending);
  return measures_;
}

// Of the merit: that of its sum, and what the rounding of the point does to its terms.
Lane Newton::rounding() { return kRoundings * kEpsilon * (merit_.size + measured().work); }

void Newton::end(LaneMask problems, Status status, Fault fault) {
  group_.for_each(problems & ~state_.is_ending,
                  [&](Index lane) { endings_[lane] = {status, fault}; });
  state_.is_ending |= problems;
}

void Newton::begin(const Problem* problems, Index count) {
  State& s = state_ = {};
  for (Index lane = 0; lane < count; ++lane) {
    Monitor& monitor = problems[lane].monitor;
    model_.load(lane, problems[lane], at_);
    monitor.stall_window = kNeverStalls;
    monitor.prefers_residual = model_.has_constraints;
    group_.set(s.running, lane, true);
    group_.set(s.tolerance, lane, monitor.tolerance());
  }
  const auto keep_only = [&](LaneMask finite, Fault fault) {
    group_.for_each(s.running & ~finite,
                    [&](Index lane) { model_.monitor(lane).abandon(Status::non_finite, fault); });
    s.running = finite;
  };
  keep_only(model_.evaluate(at_, s.running), Fault::value);
  keep_only(model_.differentiate(at_, s.running), Fault::gradient);
  if (any(s.running)) begin_barriers();
}

void Newton::solve(const Problem* problems, Index count) {
  State& s = state_;
  begin(problems, count);
  while (any(s.running)) {
    find_step();
    const LaneMask moves = propose();
    if (!any(moves)) continue;
    search(moves, s.is_escaping);
    adapt(moves);
    const LaneMask moved = search_.passed & ~return_to_start(search_.passed & state_.is_near_end);
    end(moved & ~model_.differentiate(at_, moved), Status::non_finite, Fault::gradient);
  }
}

double Newton::step_from(const double* from, double* to) {
  State& s = state_;
  copy(at_.x.count, from, to);
  at_.x.write(0, 0, at_.x.count, from);
  for (Part& part : model_.parts) part.map.forget_jacobian();
  if (!any(model_.differentiate(at_, model_.evaluate(at_, s.running)))) return 0;
  s.is_ending = kNone;
  find_step();
  if (any(s.is_ending)) return 0;
  search(s.running, kNone);
  adapt(s.running);
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    model_.parts[k].rows->linearise(at_.rows[k], Lane{});
  copy(at_.x.count, at_.x.data(), to);
  return s.multiple[0];
}

// The forces of the objective set the first penalties, and those set the first barriers.
void Newton::begin_barriers() {
  State& s = state_;
  merit_ = at_.smooth;
  for (std::size_t k = 0; k < model_.parts.size(); ++k) {
    Rows& rows = *model_.parts[k].rows;
    if (!model_.parts[k].is_kinked()) merit_ += rows.linearise(at_.rows[k], Lane{});
    s.barriers += rows.barriers;
  }
  model_.stiffness.clear();
  model_.cost_size = merit_.size;
  if (model_.has_constraints) {
    model_.combine_gradients(
        at_, [&](std::size_t k) -> const Field& { return model_.parts[k].rows->multipliers; },
        s.running, model_.gradient);
    model_.assemble(at_, s.running, kNone, s.running);
  }
  measures_.first_force = Lane{};
  measures_.forget();
  const auto typical = [&](const Field& field) {
    const Lane most = largest_entry(group_, field) + 1e-300;
    Lane squares{};
    for (Index p = 0; p < field.packs; ++p) squares += (field[p] / most) * (field[p] / most);
    return most * root(group_.sum(squares) / double(std::max<Index>(field.count, 1)));
  };
  const Lane stiffness = typical(model_.stiffness);
  Lane force = typical(measured().own_forces), length = typical(model_.sites.lengths);
  length = length > 0.0                          ? length
           : ((stiffness > 0.0) & (force > 0.0)) ? force / stiffness
                                                 : lane_of(1);
  force = force > 0.0 ? force : stiffness > 0.0 ? stiffness * length : lane_of(1);
  measures_.first_force = smaller(force, lane_of(1));

  Lane sum{};
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    sum += model_.parts[k].rows->begin(at_.rows[k], measures_.parts[k].scales, force, length);
  restart_barriers(larger(sum / s.barriers, kNewton.least_first_mu * force * length), s.running);
  s.first_gap = s.gap;
  s.first_size = merit_.size + s.gap + force * length;
  s.first_extent = s.last_extent = larger(largest_entry(group_, at_.x), length);
  s.goal = kNewton.goal * s.tolerance / root(s.barriers + 1.0);
  if (!model_.has_kinks || !any(s.running & ~model_.is_convex)) return;
  start_.take(at_, kAll);
  const LaneMask is_feasible = model_.merit(at_).penalty <= kNewton.low_barriers * s.gap;
  s.start_cost = is_feasible & ~model_.is_convex ? model_.cost(at_) : s.start_cost;
}

LaneMask Newton::is_above_start() const {
  return model_.cost(at_) - 2.0 * (state_.gap + decrement_) > state_.start_cost;
}

// High barriers may lead out of the start's valley. If that ends higher, the run begins again with
// low ones. Returns where it does.
LaneMask Newton::return_to_start(LaneMask problems) {
  State& s = state_;
  if (!any(problems &= is_finite(s.start_cost))) return problems;
  problems &= is_above_start();
  if (!any(problems)) return problems;
  at_.take(start_, problems);
  at_.log_determinant = model_.sites.log_determinant(at_.x, model_.cone_mu > 0.0);
  model_.differentiate(at_, problems);
  restart_barriers(kNewton.low_barriers * s.first_gap / s.barriers, problems);
  s.start_cost = problems ? lane_of(kInfinity) : s.start_cost;
  s.idle = problems ? Lane{} : s.idle;
  return problems;
}

// The cones weigh as much as all other barriers. A point that is centred for the whole is then so
// for them, and does not creep along their edge.
Lane Newton::cone_weight(Lane mu) const {
  return mu * larger(state_.barriers / std::max(model_.sites.cone_rank, 1.0), lane_of(1));
}

void Newton::restart_barriers(Lane mu, LaneMask problems) {
  State& s = state_;
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    model_.parts[k].rows->restart(at_.rows[k], mu, problems);
  s.mu = problems ? mu : s.mu;
  s.gap = problems ? (s.barriers > 0.0 ? s.barriers * mu : Lane{}) : s.gap;
  model_.cone_mu = (problems & (model_.cone_mu > 0.0)) ? cone_weight(mu) : model_.cone_mu;
  s.gap += problems ? model_.sites.cone_rank * model_.cone_mu : Lane{};
  model_.cone_dual = problems ? model_.cone_mu : model_.cone_dual;
}

void Newton::raise_cone_barrier(LaneMask problems) {
  State& s = state_;
  model_.raise_cone_barrier(at_, problems);
  at_.log_determinant =
      problems ? model_.sites.log_determinant(at_.x, problems) : at_.log_determinant;
  const Lane unit = cone_weight(lane_of(1)), earlier = s.barriers > 0.0 ? s.mu : Lane{};
  const Lane mu =
      larger(kNewton.lift * decrement_ / model_.sites.cone_rank, kNewton.fall * model_.cone_mu) /
      unit;
  model_.cone_mu = problems ? lane_of(1) : model_.cone_mu;
  restart_barriers(larger(mu, earlier), problems);
}

LaneMask Newton::raise_penalties(LaneMask problems, LaneMask is_centred) {
  State& s = state_;
  LaneMask raised = kNone;
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    raised |= model_.parts[k].rows->needs_more(at_.rows[k], measures_.parts[k].scales);
  if (!any(raised &= problems)) return raised;
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    model_.parts[k].rows->raise(at_.rows[k], measures_.parts[k].scales, raised);
  const Lane paid = search_.merit.penalty;
  const Lane objective = s.first_gap + magnitude(model_.cost(at_)) + measures_.own_work;
  end(raised & is_centred & (paid > kNewton.hopeless * objective) & (paid > 2.0 * s.gap) &
          (paid > 10.0 * decrement_),
      Status::infeasible);
  const Lane mu = kNewton.lift * model_.merit(at_).penalty / s.barriers;
  restart_barriers(mu, raised & is_centred & (mu > s.mu));
  return raised;
}

// Returns where they fell noticeably.
LaneMask Newton::lower_barriers(LaneMask problems) {
  State& s = state_;
  const LaneMask is_easy = (s.steps_at_mu <= 2.0) & (decrement_ < kNewton.easy * s.gap);
  const Lane fall = s.multiple < 1.0 ? lane_of(kNewton.slow_fall)
                    : is_easy        ? smaller(kNewton.fall * s.fall, lane_of(kNewton.fastest_fall))
                                     : lane_of(kNewton.fall);
  s.fall = problems ? fall : s.fall;
  s.mu = problems ? larger(s.mu / fall, lane_of(1e-300)) : s.mu;
  Lane gap{};
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    gap += model_.parts[k].rows->tighten(s.mu, measures_.parts[k].scales, s.goal, problems);
  const Lane least = larger(s.goal, lane_of(1e3 * kEpsilon)) * measures_.cost_unit;
  const Lane cone_mu = smaller(larger(cone_weight(s.mu), least), model_.cone_mu);
  model_.cone_mu = problems ? cone_mu : model_.cone_mu;
  gap += model_.sites.cone_rank * model_.cone_mu;
  const LaneMask fell =
      problems & (gap < 0.7 * s.gap) & (gap > kEpsilon * kEpsilon * measures_.cost_unit);
  s.gap = problems ? gap : s.gap;
  return fell;
}

void Newton::watch_growth(LaneMask problems) {
  State& s = state_;
  const Lane extent = largest_entry(group_, at_.x);
  const LaneMask has_grown = problems & (extent > kNewton.growth * s.last_extent);
  s.growths = has_grown                               ? s.growths + 1.0
              : (problems & (extent < s.last_extent)) ? Lane{}
                                                      : s.growths;
  s.last_extent = has_grown | (problems & (extent < s.last_extent)) ? extent : s.last_extent;
  const LaneMask is_far = (extent > kNewton.far * s.first_extent) |
                          (search_.merit.value < -kNewton.far * kNewton.far * s.first_size);
  const LaneMask is_feasible =
      search_.merit.penalty <= s.gap + 1e-9 * magnitude(search_.merit.value);
  end(has_grown & is_far & is_feasible & (s.growths >= kNewton.growths), Status::unbounded);
  // Along a constraint, rounding ends the growth sooner.
  const LaneMask is_deep = problems & is_feasible & (extent > kNewton.deep * s.first_extent) &
                           (search_.merit.value < -kNewton.deep * s.first_size);
  s.deep_steps += is_deep ? lane_of(1) : Lane{};
  end(is_deep & ((s.deep_steps > kNewton.deep_steps) | (s.idle >= kNewton.last_idle_step)),
      Status::unbounded);
}

// Moves to the points that the search has found.
void Newton::adapt(LaneMask problems) {
  State& s = state_;
  const LaneMask stepped = problems & ~s.is_escaping, passed = search_.passed;
  const Lane t = s.multiple, gain = merit_.value - search_.merit.value;
  const LaneMask is_faint = stepped & (gain <= 1e-9 * merit_.size);
  LaneMask progress = passed & ~is_faint;
  if (any(is_faint)) progress |= is_faint & (gain > rounding());
  progress |= stepped & passed & (decrement_ < 0.5 * s.least_decrement);
  s.least_decrement = stepped ? smaller(decrement_, s.least_decrement) : s.least_decrement;
  s.cannot_escape |= problems & s.is_escaping & ~(gain > s.gap);

  // Damping adds the curvature that would have made the step as short as the search did.
  const LaneMask is_short = stepped & (s.gap == 0.0) & (t < kNewton.short_step * search_.first);
  s.damping = (stepped & (t >= search_.first)) ? s.damping / 10.0 : s.damping;
  if (any(is_short)) {
    const Field& metric = measured().metric;
    Lane norm{};
    for (Index p = 0; p < step_.packs; ++p) norm += metric[p] * step_[p] * step_[p];
    const Lane wanted =
        decrement_ / group_.sum(norm) * (passed ? search_.first / t - 1.0 : lane_of(100));
    s.damping = is_short & is_finite(wanted) ? s.damping + kNewton.short_step * wanted : s.damping;
  }
  s.damping = s.damping < kNewton.least_damping ? Lane{} : s.damping;
  const LaneMask is_straight =
      passed & (s.shift > 0.0) & (t >= s.boost) & (gain > 0.9 * t * decrement_);
  s.boost = stepped ? (is_straight ? 2.0 * s.boost : lane_of(1)) : s.boost;

  s.rest -= stepped ? lane_of(1) : Lane{};
  const LaneMask is_slow = stepped & (gain < kNewton.small_gain * merit_.size) &
                           (decrement_ > kNewton.slow_decrement * s.last_decrement);
  if (model_.has_robust_losses) {
    const LaneMask is_cut_short = stepped & (t < search_.first);
    Lane& caution = model_.caution;
    caution = is_cut_short ? smaller(kCautionStep * caution, lane_of(1))
              : is_slow    ? caution / kCautionStep
                           : caution;
  }
  s.exact |= is_slow & (s.rest <= 0.0) &
             (model_.has_robust_losses ? model_.caution < kNewton.least_caution : kAll);
  s.last_decrement = stepped ? decrement_ : s.last_decrement;

  const LaneMask is_cut = search_.meets_edge & (model_.cone_mu > 0.0);
  const LaneMask is_centred =
      stepped & (s.gap > 0.0) &
      (((decrement_ < s.gap) & (t > 0.1) & ~is_cut) | ((decrement_ < 1e-3 * s.gap) & ~is_cut) |
       (s.idle >= kNewton.idle_steps));
  const Lane paid = search_.merit.penalty;
  const LaneMask is_pulled_out =
      stepped & (search_.was_capped | ((paid > 2.0 * merit_.penalty) & (paid > s.gap)));
  if (any(is_centred | is_pulled_out)) measured();
  // After a short step the multipliers keep more, so that the rows that blocked it stay stiff.
  const Lane kept =
      larger(kNewton.most_kept * (1.0 - kNewton.keeping * t), lane_of(kNewton.least_kept));
  for (Part& part : model_.parts) part.rows->advance(part.change, kept, stepped);
  at_.take(trial_, passed);
  model_.cone_dual = stepped ? model_.cone_mu + (1.0 - smaller(t, lane_of(1))) *
                                                    (model_.cone_dual - model_.cone_mu)
                             : model_.cone_dual;
  s.steps_at_mu += stepped ? lane_of(1) : Lane{};

  LaneMask changed = kNone;
  if (model_.has_constraints && any(is_centred | is_pulled_out))
    changed = raise_penalties(is_centred | is_pulled_out, is_centred);
  // All rows are at their goal, and yet the point has not passed.
  const LaneMask is_short_of_goal =
      is_centred & (s.mu * s.barriers < 0.1 * s.gap) & (decrement_ < 1e-3 * s.gap);
  // Rows that are too stiff drown the rest of the matrix, which then needs a shift for its
  // rounding.
  const LaneMask drowns =
      is_centred & (s.shift > 0.0) & (s.shift <= kRoundingShift) & (s.lowerings > 0.0);
  const LaneMask lowers = (is_short_of_goal | (stepped & (s.idle >= kNewton.idle_steps))) &
                          ~drowns & (~s.has_drowned | (s.idle >= kNewton.last_idle_step - 2));
  s.has_drowned |= drowns;
  s.goal = drowns ? 10.0 * s.goal : lowers ? 0.1 * s.goal : s.goal;
  s.lowerings += lowers ? lane_of(1) : drowns ? lane_of(-1) : Lane{};
  if (any(is_centred & ~changed)) changed |= lower_barriers(is_centred & ~changed);
  s.cuts = stepped ? (search_.meets_edge ? s.cuts + 1.0 : Lane{}) : s.cuts;
  const LaneMask jams =
      stepped & (s.cuts >= (is_cut ? lane_of(kNewton.barrier_cuts) : lane_of(kNewton.edge_cuts)));
  s.cuts = jams ? Lane{} : s.cuts;
  if (any(jams)) raise_cone_barrier(jams);
  changed |= jams;
  for (Lane* number : {&s.last_decrement, &s.least_decrement})
    *number = changed ? lane_of(kInfinity) : *number;
  s.steps_at_mu = changed ? Lane{} : s.steps_at_mu;
  s.cannot_escape &= ~changed;

  s.idle = progress | changed ? Lane{} : stepped ? s.idle + 1.0 : s.idle;
  watch_growth(stepped);
  const LaneMask is_stuck = stepped & (s.idle >= kNewton.last_idle_step);
  end(is_stuck & search_.was_blocked, Status::non_finite, Fault::value);
  end(is_stuck, Status::stalled);
}

namespace {

// Keeps its memory and its analysis from one group to the next.
class NewtonSolver final : public GroupSolver {
 public:
  NewtonSolver(const Manifold& manifold, Limits limits) : manifold_(manifold), limits_(limits) {}

  Index width(const Problem& first, bool calls_python) const override {
    std::vector<Composite> composites;
    if (first.h) required(first.h->offers.composites).list_composites(1, composites);
    const Index dimension = manifold_.compressed_size();
    Index entries = 0;
    for (const Composite& composite : composites) entries += composite.outputs * dimension;
    const bool is_small = dimension <= kNewton.lane_dimension && entries <= kNewton.lane_entries;
    return is_small && !calls_python ? kLanes : 1;
  }

  void solve(const Problem* problems, Index count, Index width) override {
    // The pattern of a large problem may depend on its data, and its bits on the pattern.
    if (!newton_ || width == 1) {
      const Vector start(manifold_.size);
      problems->monitor.write_start(start);
      newton_.emplace(manifold_, Group{width}, *problems, start, limits_);
    }
    newton_->solve(problems, count);
  }

 private:
  const Manifold& manifold_;
  const Limits limits_;
  std::optional<Newton> newton_;
};

MakeGroupSolver plan_newton(const Manifold& manifold, ProblemSettings& settings) {
  const Limits limits{settings.number("most_entries"), settings.number("most_work"),
                      settings.number("most_work_per_entry"), settings.integer("most_calls")};
  return [&manifold, limits] { return std::make_unique<NewtonSolver>(manifold, limits); };
}
const GroupSolverRegistration kNewtonSolver{"newton", plan_newton};

}  // namespace
}  // namespace rprox
