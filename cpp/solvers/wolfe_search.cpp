#include "solvers/wolfe_search.hpp"

namespace rprox {
namespace {

constexpr int kMostTrials = 100;
constexpr double kSufficientDecrease = 1e-4;
constexpr double kSmoothFlattening = 0.9, kKinkFlattening = 0.5;

}  // namespace

WolfeSearch::WolfeSearch(Objective& objective, const Iterate& from, const double* direction,
                         double noise, Iterate& next, double* move)
    : objective_(objective),
      manifold_(objective.manifold),
      from_(from),
      direction_(direction),
      noise_(noise),
      next_(next),
      move_(move),
      first_slope_(manifold_.inner_at(from.x, from.gradient, direction)),
      longest_(std::min(manifold_.longest_step() / manifold_.norm_at(from.x, direction), 1e300)) {}

double WolfeSearch::for_smooth_cost(bool ambient) {
  is_ambient_ = ambient;
  if (!(first_slope_ < 0)) return 0;
  Trial low{0, 0, first_slope_};
  double high = kInfinity, t = std::min(1.0, longest_), gain = 0;
  for (int attempt = 0; attempt < kMostTrials; ++attempt) {
    Trial trial = try_step(t, 1);
    if (trial.decreases || trial.level) trial.slope = slope_at_next();
    // A cost that is zero by cancellation is all noise. Over a tiny step, no true one falls faster
    // than the slopes at both ends allow.
    if (trial.slope > 0 && trial.rise < 2 * t * first_slope_ &&
        objective_.is_tiny(from_.x, move_)) {
      trial.level = true;
    }
    const double width = t - low.t;
    double share = 0.5;
    // Where the costs differ only by rounding, the slope alone decides.
    if (std::isnan(trial.slope) ||
        (trial.level && trial.slope > -kSmoothFlattening * first_slope_)) {
      high = t;
      share = trial.level ? low.slope / (low.slope - trial.slope)
                          : -0.5 * low.slope * width / (trial.rise - low.rise - low.slope * width);
    } else if (trial.slope < kSmoothFlattening * first_slope_ && t < longest_) {
      const double root =
          trial.slope > low.slope ? t + width * trial.slope / (low.slope - trial.slope) : kInfinity;
      low = trial;
      if (trial.decreases) gain = t;
      if (high == kInfinity) {
        t = std::min(std::clamp(root, 2 * t, 100 * t), longest_);
        continue;
      }
    } else {
      return t;
    }
    t = low.t + (high - low.t) * (share > 0 ? std::clamp(share, 0.01, 0.6) : 0.1);
    if (is_exhausted(low.t, high)) break;
  }
  return settle_for(gain);
}

double WolfeSearch::across_kinks(RecentSubgradients& seen) {
  if (!(first_slope_ < 0)) return 0;
  double low = 0, high = kInfinity, t = std::min(1.0, longest_), gain = 0;
  for (int attempt = 0; attempt < kMostTrials; ++attempt) {
    // At a kink the cost has first-order errors, so more of its digits count.
    const Trial trial = try_step(t, 1.0 / 16);
    const double slope = trial.rise < kInfinity ? slope_at_next() : kNaN;
    if (!std::isnan(slope)) seen.add(next_);
    if (!(trial.decreases || trial.level) || std::isnan(slope)) {
      high = t;
    } else if (slope < kKinkFlattening * first_slope_ && t < longest_) {
      low = t;
      if (trial.decreases) gain = t;
    } else {
      return t;
    }
    t = high == kInfinity ? std::min(2 * t, longest_) : low + 0.5 * (high - low);
    if (high < kInfinity && is_exhausted(low, high)) break;
  }
  return settle_for(gain);
}

WolfeSearch::Trial WolfeSearch::try_step(double t, double margin_share) {
  checkpoint();
  if (!evaluate(t)) return was_blocked = true, Trial{t, kInfinity};
  const double rise = next_.value() - from_.value(),
               margin = margin_share * objective_.margin(from_, next_) + noise_;
  return {t, rise, kNaN, rise <= kSufficientDecrease * t * first_slope_ && rise < -margin,
          std::abs(rise) <= margin};
}

bool WolfeSearch::evaluate(double t) {
  scale(manifold_.size, t, direction_, move_);
  if (is_ambient_) {
    // Such a retraction gives a point, or else NaN.
    manifold_.retract(1, from_.x.data(), move_, next_.x);
    if (!all_finite(manifold_.size, next_.x)) return objective_.fault = Fault::step, false;
    return objective_.evaluate(next_, true);
  }
  if (!all_finite(manifold_.size, move_)) return objective_.fault = Fault::step, false;
  manifold_.move(from_.x, move_, next_.x);
  return objective_.evaluate(next_);
}

double WolfeSearch::slope_at_next() {
  if (!objective_.ensure_gradient(next_)) return was_blocked = true, kNaN;
  if (is_ambient_) return manifold_.inner_at(next_.x, next_.gradient, direction_);
  const Vector arrived(manifold_.size);
  manifold_.transport(1, from_.x.data(), next_.x.data(), direction_, 1, arrived);
  return manifold_.inner_at(next_.x, next_.gradient, arrived);
}

bool WolfeSearch::is_exhausted(double low, double high) {
  scale(manifold_.size, high - low, direction_, move_);
  return high - low < 1e-9 * high || !manifold_.resolves(from_.x, move_);
}

double WolfeSearch::settle_for(double t) {
  return t > 0 && evaluate(t) && objective_.ensure_gradient(next_) ? t : 0;
}

}  // namespace rprox
