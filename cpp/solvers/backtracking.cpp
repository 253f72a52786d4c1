#include "solvers/backtracking.hpp"

namespace rprox {
namespace {

constexpr struct {
  double least_shrink = 0.1, most_shrink = 0.5;  // a parabola fits poorly outside this range
  double blind_shrink = 0.25;                    // without a cost to interpolate
  double shortest_share = 1e-100;  // of the first trial; at the origin, every move is resolved
} kBacktracking;

}  // namespace

double Path::excess() {
  const Vector arrival(manifold.size);
  manifold.transport(1, from.x.data(), next.x.data(), move, 1, arrival);
  return 0.5 * (manifold.inner_at(next.x, next.gradient, arrival) - slope());
}

Path::Demand StraightPath::demand() {
  promised_ = std::max(-slope(), fraction * guaranteed_gain);
  return {from.value() - least_gain * promised_ - next.value(), (1 - least_gain) * promised_};
}

bool StraightPath::shorten(double rise) {
  const double factor = shrink > 0 ? shrink
                        : std::isnan(rise)
                            ? kBacktracking.blind_shrink
                            : std::clamp(0.5 * promised_ / (rise + promised_),
                                         kBacktracking.least_shrink, kBacktracking.most_shrink);
  fraction *= factor;
  scale(manifold.size, factor, move, move);
  propose();
  return true;
}

SearchEnd Backtracking::search(Path& path) {
  Objective& objective = path.objective;
  const Manifold& manifold = path.manifold;
  const Iterate& from = path.from;
  Iterate& next = path.next;
  const auto length = [&] { return manifold.norm_at(from.x, path.move); };
  double refused_length = 0, refused_excess = 0;  // of the last trial that the costs ruled out
  double shortest = 0;
  Fault obstacle = Fault::none;
  for (bool proposed = true;;) {
    checkpoint();
    double rise = kNaN;
    bool is_finite = proposed && objective.evaluate(next, path.is_on_manifold);
    if (is_finite) {
      const auto [slack, most_excess] = path.demand();
      const bool is_level = objective.is_rounding(slack, from, next, path.move);
      if (!is_level && slack < 0) {
        rise = next.value() - from.value();
        refused_length = length(), refused_excess = most_excess;
      } else if (!objective.ensure_gradient(next)) {
        is_finite = false;
      } else if (!is_level) {
        return doubts_gradient = false, SearchEnd::passed;
      } else if (manifold.resolves(from.x, path.move)) {
        const double excess = path.excess();
        if (excess <= most_excess * (1 + 1e-9)) {
          // The excess is quadratic in the length, so it also tells that of the refused trial.
          const double ratio = refused_length / length();
          doubts_gradient |= refused_length > 0 && !(excess * ratio * ratio > 0.5 * refused_excess);
          return SearchEnd::passed;
        }
      }
    }
    if (!is_finite) obstacle = objective.fault;
    if (!path.may_shorten) return SearchEnd::blocked;
    if (shortest == 0) shortest = kBacktracking.shortest_share * length();
    if (!(length() > shortest) || !manifold.resolves(from.x, path.move)) break;
    proposed = path.shorten(rise);
  }
  doubts_gradient |= refused_length > 0;
  if (obstacle != Fault::none) return objective.fault = obstacle, SearchEnd::blocked;
  return objective.ensure_gradient(next) ? SearchEnd::lost_in_rounding : SearchEnd::blocked;
}

}  // namespace rprox
