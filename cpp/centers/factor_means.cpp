// Squared distances add over the factors of a product, so its mean is made of theirs. Each gets the
// passes and the starts that it needs, and no more.

#include "centers/global_minimum.hpp"
#include "centers/mean_and_median.hpp"
#include "linalg/level1.hpp"
#include "manifolds/factors.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// Adds up the verdicts of the factors' own judges.
struct FactorJudge final : Judge {
  static Report combine(const double* x, const std::vector<Factor>& factors,
                        const std::vector<Outcome>& outcomes) {
    double fun = 0, squares = 0, error = 0;
    bool is_global = true;
    for (std::size_t k = 0; k < factors.size(); ++k) {
      const double square = factors[k].scale * factors[k].scale;
      fun += square * outcomes[k].fun;
      error += square * outcomes[k].value_error;
      squares += square * outcomes[k].residual * outcomes[k].residual;
      is_global &= outcomes[k].is_global;
    }
    Report whole = report(x, fun, std::sqrt(squares), error);
    if (is_global) whole.farthest = 0;
    return whole;
  }
};

}  // namespace

void find_mean_by_factors(const Manifold& manifold, Term& f, Monitor& monitor) {
  const auto jointly = [&] { find_mean_or_median(manifold, f, monitor); };
  if (!f.offers.point_sum) return jointly();
  const PointSum& sum = *f.offers.point_sum;
  if (sum.center() != Center::mean || !monitor.chose_start() || !monitor.shows_only_the_end())
    return jointly();
  const auto* repacked = dynamic_cast<const Repacked*>(&manifold);
  const std::vector<Factor> factors = (repacked ? repacked->product() : manifold).factors();
  if (factors.empty()) return jointly();

  Vector room;
  const WeightedPoints points = repacked ? repacked->pack(sum.points(), room) : sum.points();
  const auto count = Index(factors.size());
  Vector x(manifold.size);
  std::vector<Outcome> outcomes(factors.size());
  const auto solve_factor = [&](Index k) {
    const Factor& factor = factors[std::size_t(k)];
    const Manifold& own = *factor.manifold;
    Supervision supervision;
    supervision.criteria = monitor.supervision().criteria;
    supervision.criteria[0].threshold /= factor.scale * std::sqrt(double(count));
    WeightedPoints part = points;
    part.points = factor.of(points.points);
    const TermPointer term = make_distances(own, part, Center::mean);
    Monitor inner(own, supervision, 0, {nullptr, term.get()}, x + factor.offset);
    const auto solver = [&](Index, Term& g, Term*, Monitor& m) { find_mean_by_factors(own, g, m); };
    solve_problem(own, solver, 0, *term, nullptr, inner);
    if (!inner.has_answer()) inner.write_start(x + factor.offset);
    outcomes[std::size_t(k)] = std::move(inner.outcome);
  };
  for_each_problem(count, manifold.cost * double(points.count) / double(count), solve_factor);

  if (repacked) {
    const Vector parts = std::exchange(x, Vector(manifold.size));
    repacked->unpack(parts, x);
  }

  bool converged = true;
  for (const Outcome& outcome : outcomes) {
    converged &= outcome.status == Status::converged;
    monitor.outcome.iterations = std::max(monitor.outcome.iterations, outcome.iterations);
    monitor.outcome.evaluations = std::max(monitor.outcome.evaluations, outcome.evaluations);
  }
  FactorJudge judge;
  const Report report = judge.combine(x, factors, outcomes);
  // What a factor forgave as rounding, the judge of the whole must see for itself.
  if (!converged || !(report.residual <= monitor.tolerance()))
    return monitor.start_from(x, jointly);
  monitor.has_tried_further_starts = true;
  monitor.done(judge, report);
}

}  // namespace rprox
