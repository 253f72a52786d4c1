// The three-cut proximal bundle method of Diaz, Grimmer and McPherson. A cut is
// offset + <slope, v> on the tangent space at the centre, relative to the cost there.

#include "solvers/judges/objective_judge.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index stall_window = 2000;     // at a kink, long runs of null steps are normal
  double extreme_hessian = 1e3;  // beyond it or its inverse, the paper's rho of 1 is of no use
  int most_doublings = 400;      // of rho in one step, which shortens it by 1e-120
} kBundle;

struct BundleSettings {
  explicit BundleSettings(Settings& settings)
      : rho(settings.number("rho")),
        beta(settings.number("beta")),
        exact_retraction(settings.flag("exact_retraction")),
        exact_transport(settings.flag("exact_transport")),
        retraction_error(settings.number("retraction_error")),
        transport_error(settings.number("transport_error")),
        optimum(settings.number("optimum")),
        growth(settings.number("growth")),
        power(settings.number("power")) {}

  double rho, beta;  // rho may be 0, for automatic
  bool exact_retraction, exact_transport;
  double retraction_error, transport_error;
  double optimum, growth, power;  // the known-optimum schedule; NaN optimum: none
};

class ProximalBundle {
 public:
  ProximalBundle(const Manifold& manifold, Term& f, const BundleSettings& settings,
                 Monitor& monitor)
      : manifold_(manifold),
        size(manifold.size),
        settings_(settings),
        monitor_(monitor),
        objective_(manifold, f, nullptr, monitor),
        judge_(objective_, monitor, Steps::as_published),
        center_(size),
        trial_(size),
        slopes_(3 * size),
        move_(size),
        arrived_(size),
        rho_(settings.rho) {}

  void run() {
    monitor_.stall_window = kBundle.stall_window;
    if (!objective_.begin(center_)) return objective_.give_up();
    const double hessian = center_.g.hessian_scale;
    const bool extreme = objective_.scales.length > 0 && (hessian > kBundle.extreme_hessian ||
                                                          hessian < 1 / kBundle.extreme_hessian);
    if (rho_ == 0) rho_ = extreme && hessian > 0 ? hessian : 1;
    anchor();
    for (double moved = kNaN;;) {
      solve_model();
      objective_.accept(center_);
      const Report report = judge_.examine(center_, Cut{rho_ * length_, -aggregate_offset_});
      if (monitor_.done(judge_, report, {rho_, moved})) return;
      if (!step(moved)) return;
    }
  }

 private:
  double* slope(int cut) const { return slopes_ + cut * size; }
  double inner(const double* u, const double* v) const {
    return manifold_.inner_at(center_.x, u, v);
  }

  bool resolved() const { return manifold_.resolves(center_.x, move_); }

  // Starts the model afresh at a new centre.
  void anchor() {
    cuts_ = 1;
    offsets_[0] = 0;
    copy(size, center_.gradient.data(), slope(0));
    gram_[0] = inner(slope(0), slope(0));
    const double gap = center_.value() - settings_.optimum, power = settings_.power;
    if (gap > 0) rho_ = std::pow(settings_.growth, 2 / power) * std::pow(gap, 1 - 2 / power);
  }

  void solve_model() {
    double weights[3];
    solve_three_cuts(cuts_, offsets_, gram_, rho_, weights);
    zero(size, move_.data());
    aggregate_offset_ = 0;
    for (int cut = 0; cut < cuts_; ++cut) {
      add_scaled<double>(size, -weights[cut] / rho_, slope(cut), move_);
      aggregate_offset_ += weights[cut] * offsets_[cut];
    }
    length_ = manifold_.norm_at(center_.x, move_);
  }

  // One descent or null step, doubling rho as needed. False if the run has ended.
  bool step(double& moved) {
    for (int doublings = 0; doublings < kBundle.most_doublings;
         ++doublings, rho_ *= 2, solve_model()) {
      checkpoint();
      (manifold_.*(settings_.exact_retraction ? &Manifold::exp : &Manifold::retract))(
          1, center_.x.data(), move_.data(), trial_.x);
      if (!objective_.evaluate(trial_) || !objective_.ensure_gradient(trial_)) {
        if (!resolved()) break;
        continue;
      }
      // After the evaluation of an unchanged point, `fault` still says what stood in the way.
      if (objective_.fault != Fault::none && !resolved()) break;
      const double predicted = rho_ * length_ * length_ - aggregate_offset_;
      double rise = trial_.value() - center_.value();
      const bool lost_in_rounding =
          std::max(std::abs(rise), predicted) <= objective_.margin(center_, trial_);
      if (lost_in_rounding || -rise < settings_.beta * predicted) bring_back_subgradient();
      if (lost_in_rounding) rise = 0.5 * (inner(slope(0), move_) + inner(arrived_, move_));

      if (-rise >= settings_.beta * predicted) {
        trial_.g.value = std::min(trial_.g.value, center_.g.value);
        std::swap(center_, trial_);
        moved = length_;
        objective_.fault = Fault::none;
        anchor();
        return true;
      }
      const double shift = curvature_shift(), gap = predicted - 0.5 * rho_ * length_ * length_;
      if (gap >= 2 * shift / (1 - settings_.beta)) {
        add_cut(rise - shift);
        moved = kNaN;
        return true;
      }
      if (!resolved()) break;
    }
    moved = kNaN;
    if (objective_.fault == Fault::none && !monitor_.seeks_convergence()) return true;
    monitor_.abandon(objective_.fault == Fault::none ? Status::stalled : Status::non_finite,
                     objective_.fault);
    return false;
  }

  void bring_back_subgradient() {
    if (settings_.exact_transport) {
      manifold_.transport(1, trial_.x.data(), center_.x.data(), trial_.gradient.data(), 1,
                          arrived_);
    } else {
      manifold_.project_tangent(trial_.x, center_.x, trial_.gradient, arrived_);
    }
  }

  // How far a transported cut must be lowered to stay below the cost within the trust radius.
  double curvature_shift() const {
    const double step_bound = 2 * std::sqrt(gram_[0]) / rho_;
    const double radius = step_bound + settings_.retraction_error * step_bound * step_bound;
    const double factor = std::sqrt(-manifold_.least_curvature) + settings_.retraction_error +
                          2 * settings_.transport_error;
    return factor * manifold_.norm_at(trial_.x, trial_.gradient) * radius * radius;
  }

  // The model becomes the anchor, the aggregate and the cut through `height` at the trial point.
  void add_cut(double height) {
    cuts_ = 3;
    scale(size, -rho_, move_.data(), slope(1));
    offsets_[1] = aggregate_offset_;
    copy(size, arrived_.data(), slope(2));
    // A convex cost has no cut above it at the centre. One that claims to be is that far wrong,
    // and must not certify convergence.
    offsets_[2] = -std::abs(height - inner(arrived_, move_));
    for (int i = 1; i < 3; ++i) {
      for (int j = 0; j <= i; ++j) gram_[3 * i + j] = gram_[3 * j + i] = inner(slope(i), slope(j));
    }
  }

  const Manifold& manifold_;
  const Index size;
  const BundleSettings settings_;
  Monitor& monitor_;
  Objective objective_;
  ObjectiveJudge judge_;
  Iterate center_, trial_;
  Vector slopes_, move_, arrived_;
  double rho_, length_ = 0, aggregate_offset_ = 0;
  double offsets_[3] = {}, gram_[9] = {};
  int cuts_ = 1;
};

Solver plan_proximal_bundle(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, bundle = BundleSettings(settings)](Index, Term& f, Term*, Monitor& monitor) {
    ProximalBundle(manifold, f, bundle, monitor).run();
  };
}
const SolverRegistration kProximalBundle{"proximal_bundle", plan_proximal_bundle};

}  // namespace
}  // namespace rprox
