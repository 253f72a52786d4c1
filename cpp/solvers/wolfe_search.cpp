#include "solvers/wolfe_search.hpp"

namespace rprox {
namespace {

constexpr struct {
  double least_gain = 1e-4;  // Armijo's usual share of the first-order gain
  // The slope must flatten to this share. Across kinks, Lewis and Overton take a half.
  double smooth_flattening = 0.9, kink_flattening = 0.5;
  double least_growth = 2, most_growth = 100;   // of a step that is too short
  double least_share = 0.01, most_share = 0.6;  // of the bracket, so that it always shrinks
  double blind_share = 0.1;                     // without a cost to interpolate
  double narrowest = 1e-9;                      // relative width of a bracket worth splitting
  int most_trials = 100;
} kWolfe;

struct Trial {
  double t, rise, slope = kNaN;
};

}  // namespace

WolfeSearch::WolfeSearch(Objective& objective, const Iterate& from, const double* direction,
                         bool is_ambient, bool keeps_frames, Iterate& next, double* move)
    : objective_(objective),
      manifold_(objective.manifold),
      from_(from),
      direction_(direction),
      is_ambient_(is_ambient),
      keeps_frames_(keeps_frames),
      next_(next),
      move_(move) {}

double WolfeSearch::search(RecentSubgradients* seen) {
  const double first_slope = manifold_.inner_at(from_.x, from_.gradient, direction_);
  if (!(first_slope < 0)) return 0;
  const double flat = -first_slope * (seen ? kWolfe.kink_flattening : kWolfe.smooth_flattening);
  const double longest =
      std::min(manifold_.longest_step() / manifold_.norm_at(from_.x, direction_), 1e300);
  Trial low{0, 0, first_slope};
  double high = kInfinity, t = std::min(1.0, longest), gaining = 0;
  for (int attempt = 0; attempt < kWolfe.most_trials; ++attempt) {
    checkpoint();
    const bool is_finite = evaluate(t);
    was_blocked |= !is_finite;
    Trial trial{t, is_finite ? next_.value() - from_.value() : kInfinity};
    const bool is_level = is_finite && objective_.is_rounding(trial.rise, from_, next_, move_);
    const bool gains = !is_level && trial.rise <= kWolfe.least_gain * t * first_slope;
    if (gains || is_level || (seen && is_finite)) trial.slope = slope_at_next();
    if (seen && !std::isnan(trial.slope)) seen->add(next_);

    // Where the costs differ only by rounding, the slope alone tells that a step is too long.
    const bool overshoots = is_level && !seen && trial.slope > flat;
    const double width = t - low.t;
    double share = 0.5;
    if (!(gains || is_level) || std::isnan(trial.slope) || overshoots) {
      high = t;
      if (!seen) {
        share = is_level ? low.slope / (low.slope - trial.slope)
                         : -0.5 * low.slope * width / (trial.rise - low.rise - low.slope * width);
      }
    } else if (trial.slope < -flat && t < longest) {
      const double root =
          trial.slope > low.slope ? t + width * trial.slope / (low.slope - trial.slope) : kInfinity;
      low = trial;
      if (gains) gaining = t;
      if (high == kInfinity) {
        t = std::clamp(seen ? 0 : root, kWolfe.least_growth * t, kWolfe.most_growth * t);
        t = std::min(t, longest);
        continue;
      }
    } else {
      return t;
    }
    share =
        share > 0 ? std::clamp(share, kWolfe.least_share, kWolfe.most_share) : kWolfe.blind_share;
    t = low.t + share * (high - low.t);
    if (is_exhausted(low.t, high)) break;
  }
  return gaining > 0 && evaluate(gaining) && objective_.ensure_gradient(next_) ? gaining : 0;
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
  if (keeps_frames_) return manifold_.inner_at(next_.x, next_.gradient, direction_);
  const Vector arrived(manifold_.size);
  manifold_.transport(1, from_.x.data(), next_.x.data(), direction_, 1, arrived);
  return manifold_.inner_at(next_.x, next_.gradient, arrived);
}

bool WolfeSearch::is_exhausted(double low, double high) {
  scale(manifold_.size, high - low, direction_, move_);
  return high - low < kWolfe.narrowest * high || !manifold_.resolves(from_.x, move_);
}

}  // namespace rprox
