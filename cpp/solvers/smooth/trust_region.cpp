#include "solvers/smooth/trust_region.hpp"

#include "solvers/backtracking.hpp"
#include "solvers/judges/objective_judge.hpp"

namespace rprox {
namespace {

constexpr struct {
  double probe_share = 1e-7;  // of the point's extent; near the root of the machine precision
  double poor_fit = 0.25, good_fit = 0.75;  // the usual shares of the gain that the model predicts
  double radius_factor = 4;                 // by which the radius grows or shrinks at a time
  double first_cauchy_steps = 100;  // the first radius; Newton's step is rarely longer than that
  // In floating point, conjugate gradients need more rounds than there are coordinates.
  Index least_rounds = 20, rounds_per_coordinate = 3, most_rounds = 20000;
  // The share of the gradient that a step aims at. It falls with the gradient, which makes the
  // convergence quadratic.
  double loosest_forcing = 0.1, tightest_forcing = 1e-10;
  double last_goal = 0.1;   // of the tolerance; more digits of the last step would be wasted
  Index stall_window = 20;  // Newton steps that do not help at once never will
} kTrustRegion;

}  // namespace

TrustRegion::TrustRegion(Objective& objective, Monitor& monitor, double length)
    : radius(length),
      objective_(objective),
      monitor_(monitor),
      manifold_(objective.manifold),
      size(manifold_.size),
      next_(size),
      step_(size),
      extent_(length) {}

double TrustRegion::probe(const double* x) const {
  const double rounded = manifold_.resolution(x) / kEpsilon;
  if (!manifold_.offers.has_units)
    return kTrustRegion.probe_share * std::sqrt(std::max(0.25 * rounded, 1.0));
  const double length = std::max(rounded, extent_);
  return kTrustRegion.probe_share * (length > 0 ? length : 1);
}

TrustRegion::Proposal TrustRegion::solve_model(const Iterate& at, HessianProduct& model,
                                               double goal) {
  const auto inner = [&](const double* u, const double* v) {
    return manifold_.inner_at(at.x, u, v);
  };
  const Vector rest(size), direction(size, 0.0), work(size);
  // The rounding of a huge Euclidean gradient leaves a normal part, which no step could remove.
  manifold_.project_tangent(at.x, at.x, at.gradient, rest);
  // In units of the gradient, so that no square leaves the range.
  const double unit = manifold_.norm_at(at.x, rest);
  scale<double>(size, -1 / unit, rest, rest);
  zero<double>(size, step_);
  Proposal found;
  double previous = kInfinity, squared_length = 0;
  const Index most = std::min(kTrustRegion.least_rounds + kTrustRegion.rounds_per_coordinate * size,
                              kTrustRegion.most_rounds);
  for (Index round = 0; round < most && unit > 0; ++round) {
    copy<double>(size, rest, work);
    model.precondition(work);
    const double energy = inner(rest, work);
    if (!(energy > 0)) break;
    combine(size, 1, work, energy / std::exchange(previous, energy), direction, direction);
    model.apply(direction, work);
    ++monitor_.outcome.evaluations;
    double curvature = inner(direction, work) / unit;
    if (!std::isfinite(curvature)) curvature = 0;
    const double square = inner(direction, direction), along = inner(step_, direction);
    double amount = curvature > 0 ? energy / curvature : kInfinity;
    if (radius == 0) {
      const double own = manifold_.offers.has_units ? manifold_.length_of(length(size, at.x)) : 1;
      radius = std::max(own, amount < kInfinity
                                 ? kTrustRegion.first_cauchy_steps * amount * std::sqrt(square)
                                 : 0);
      radius = std::min(radius > 0 ? radius : 1, manifold_.longest_step());
    }
    const double room = std::max(radius * radius - squared_length, 0.0);
    const double to_boundary = (std::sqrt(along * along + square * room) - along) / square;
    found.is_cut_short = amount >= to_boundary;
    amount = std::min(amount, to_boundary);
    add_scaled<double>(size, amount, direction, step_);
    squared_length += amount * (2 * along + amount * square);
    found.curvature += unit * amount * amount * curvature;
    if (found.is_cut_short) break;
    add_scaled<double>(size, -amount / unit, work, rest);
    if (unit * manifold_.norm_at(at.x, rest) <= goal || monitor_.is_out_of_time()) break;
  }
  found.slope = inner(at.gradient, step_);
  return found;
}

bool TrustRegion::step(Iterate& at, HessianProduct& model, double goal,
                       const BestMultiple& best_multiple) {
  const Proposal proposal = solve_model(at, model, goal);
  const double length = manifold_.norm_at(at.x, step_), longest = manifold_.longest_step();
  moved = kNaN;
  if (!(proposal.slope < 0 && length < kInfinity)) return false;
  const double most = std::min(kTrustRegion.radius_factor * radius, longest) / length;
  const double first = best_multiple ? best_multiple(step_, proposal.slope, most) : 1;
  scale<double>(size, first, step_, step_);
  StraightPath path(objective_, at, next_, step_);
  path.propose();
  const SearchEnd end = Backtracking().search(path);
  was_blocked = end == SearchEnd::blocked;
  if (end != SearchEnd::passed) return false;
  const double multiple = first * path.fraction;
  moved = multiple * length;
  extent_ = std::max(extent_, moved);
  const double gain = at.value() - next_.value(), margin = objective_.margin(at, next_);
  const double predicted = -multiple * (proposal.slope + 0.5 * multiple * proposal.curvature);
  if (multiple < first) {
    radius = std::max(moved, radius / (kTrustRegion.radius_factor * kTrustRegion.radius_factor));
  } else if (first != 1) {
    radius = std::max(kTrustRegion.radius_factor * moved, radius / kTrustRegion.radius_factor);
  } else if (gain + margin < kTrustRegion.poor_fit * predicted) {
    radius = moved / 2;
  } else if (proposal.is_cut_short && gain + margin > kTrustRegion.good_fit * predicted) {
    radius *= kTrustRegion.radius_factor;
  }
  radius = std::min({radius, longest, 1e150});
  std::swap(at, next_);
  return true;
}

namespace {

using PointOperator = ProblemSettings::PointOperator;

class PreconditionedHessian final : public HessianProduct {
 public:
  PreconditionedHessian(Hessian& hessian, const PointOperator& inverse)
      : hessian_(hessian), inverse_(inverse) {}

  void apply(const double* v, double* out) override { hessian_.apply(v, out); }
  void precondition(double* v) override {
    if (!inverse_) return;
    const Manifold& manifold = hessian_.manifold;
    const Vector given(manifold.size), image(manifold.size), own(manifold.size);
    manifold.from_frame(1, hessian_.x, v, given);
    inverse_(hessian_.x, given, image);
    manifold.to_tangent(1, hessian_.x, image.data(), given);
    manifold.to_frame(1, hessian_.x, given.data(), own);
    if (!(manifold.inner_at(hessian_.x, v, own) > 0) && manifold.norm_at(hessian_.x, v) > 0)
      throw std::invalid_argument(
          "preconditioner must be finite and positive definite, but the inner product of its "
          "result with v is not positive");
    copy<double>(manifold.size, own, v);
  }

 private:
  Hessian& hessian_;
  const PointOperator& inverse_;
};

void trust_regions(const Manifold& manifold, Term& f, const PointOperator& preconditioner,
                   Monitor& monitor) {
  Objective objective(manifold, f, nullptr, monitor);
  ObjectiveJudge judge(objective, monitor, Steps::adaptive);
  Iterate at(manifold.size);
  if (!objective.begin(at)) return objective.give_up();
  judge.calibrate(at);
  monitor.stall_window = kTrustRegion.stall_window;
  TrustRegion region(objective, monitor);
  double largest = 0;
  for (bool advanced = true;;) {
    objective.accept(at);
    const Step step{region.radius > 0 ? region.radius : kNaN, region.moved};
    if (monitor.done(judge, judge.examine(at), step, !advanced)) return;
    if (!advanced && monitor.seeks_convergence())
      return region.was_blocked ? objective.give_up() : monitor.abandon(Status::stalled);
    if (!advanced) continue;
    const double residual = manifold.norm_at(at.x, at.gradient);
    largest = std::max(largest, residual);
    const double forcing =
        std::clamp(residual / largest, kTrustRegion.tightest_forcing, kTrustRegion.loosest_forcing);
    Hessian hessian(manifold, at.x, region.probe(at.x));
    f.add_hessian(hessian, 1);
    PreconditionedHessian model(hessian, preconditioner);
    advanced = region.step(
        at, model, std::max(forcing * residual, kTrustRegion.last_goal * monitor.tolerance()));
  }
}

Solver plan_trust_regions(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, preconditioner = settings.point_operator("preconditioner")](
             Index, Term& f, Term*, Monitor& monitor) {
    trust_regions(manifold, f, preconditioner, monitor);
  };
}
const SolverRegistration kTrustRegions{"trust_regions", plan_trust_regions};

}  // namespace
}  // namespace rprox
