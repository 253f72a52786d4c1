#include "denoising/tv_run.hpp"

#include <numeric>

namespace rprox {
namespace {

constexpr double kPolishRatio = 1e4;  // of the gap to the pointwise residual
constexpr double kSaturated = 0.999;  // the share of its alpha that such a flux has

Vector written_start(const Denoising& problem, Monitor& monitor) {
  Vector x(problem.graph.sites * problem.base.size);
  monitor.write_start(x);
  return x;
}

}  // namespace

TvRun::TvRun(const Denoising& given, Monitor& supervisor, Vector& kept_fluxes)
    : problem(given),
      monitor(supervisor),
      x(written_start(problem, monitor)),
      fluxes(kept_fluxes),
      forces(problem.graph.sites * problem.dimension),
      judge_(problem, monitor, x) {
  problem.require_ordinary_spread();
  if (!fluxes) fluxes = Vector((problem.graph.edges + 1) * problem.dimension, 0.0);
  try_constant(problem, monitor.accuracy(), x, fluxes);
}

TvReport TvRun::examine(TvObserver& observer) {
  const TvReport report = judge_.examine(x, fluxes, forces, &observer);
  if (report.pointwise > monitor.tolerance() || !leave_ridges(report.violations)) return report;
  return judge_.examine(x, fluxes, forces, &observer);
}

// Two points that two shortest geodesics join make a ridge, where a run may come to rest although
// every move lowers the cost. A run that comes back at no lower cost has a minimum beside one.
bool TvRun::leave_ridges(const Violations& found) {
  const Manifold& base = problem.base;
  const Graph& graph = problem.graph;
  if (problem.alpha == 0 || found.cost >= cost_on_last_ridge_) return false;
  cost_on_last_ridge_ = found.cost * (1 - 1e-7);
  bool moved = false;
  for (Index e = 0; e < graph.edges && may_be_ridge(base, found.longest_edge); ++e) {
    auto [light, heavy] = graph.ends[e];
    if (problem.scale_of(light) > problem.scale_of(heavy)) std::swap(light, heavy);
    moved |= step_over_ridge(base, x + light * base.size, x + heavy * base.size);
    if (e % 1024 == 0) checkpoint();
  }
  for (Index i = 0; i < graph.sites && may_be_ridge(base, found.longest_sample); ++i) {
    if (problem.weight(i) > 0)
      moved |= step_over_ridge(base, x + i * base.size, problem.data.values + i * base.size);
    if (i % 1024 == 0) checkpoint();
  }
  return moved;
}

bool TvRun::wants_polish(const TvReport& report) const {
  const double tolerance = monitor.tolerance();
  const Violations& found = report.violations;
  if (report.residual <= tolerance) return found.rounding_cost > kGapShare * tolerance * found.cost;
  return report.pointwise <= tolerance && report.residual > kPolishRatio * report.pointwise &&
         monitor.outcome.iterations >= next_polish_;
}

// Under a huge alpha or weight, a length that iterations leave costs more than all the rest. This
// makes such lengths exactly zero.
void TvRun::polish(double* point, double* moved_fluxes) const {
  const Manifold& base = problem.base;
  const Graph& graph = problem.graph;
  const Index size = base.size, n = problem.dimension;
  const Buffer<Site> parents(graph.sites);
  std::iota(parents.data(), parents + graph.sites, 0);
  const DisjointSets regions{parents};
  const double short_length = 2 * monitor.tolerance() * problem.lengths.unit;
  for (Index e = 0; e < graph.edges; ++e) {
    const auto [tail, head] = graph.ends[e];
    const double *from = x + tail * size, *flux = fluxes + e * n;
    if (std::sqrt(problem.product(n, from, flux, flux)) < kSaturated * problem.edge_alpha(e) &&
        base.distance(from, x + head * size) <= short_length + 2 * judge_.rounding(from)) {
      regions.join(tail, head);
    }
    if (e % 1024 == 0) checkpoint();
  }
  const Buffer<Site> heaviest(graph.sites);  // by root, which comes before its region
  for (Site site = 0; site < graph.sites; ++site) {
    const Site root = regions.find(site);
    if (root == site || problem.weight(site) > problem.weight(heaviest[root]))
      heaviest[root] = site;
  }
  const Vector pulls = problem.strongest_pulls();
  for (Site root = 0; root < graph.sites; ++root) {
    double* out = point + root * size;
    if (parents[root] != root) {
      copy<double>(size, point + regions.find(root) * size, out);
      continue;
    }
    const Site site = heaviest[root];
    const double *own = x + site * size, *sample = problem.data.values + site * size;
    const double weight = problem.weight(site), hidden = judge_.rounding(own);
    const double distance = weight > 0 ? base.distance(own, sample) : kNaN;
    copy(size, own, out);
    if (!(distance <= hidden || distance * weight > 2 * pulls[site])) continue;
    base.project(1, sample, out);
    const Vector error(size);
    combine(size, 1, out, -1, sample, error);
    if (length(size, error) <= 4 * kEpsilon * length(size, sample)) copy(size, sample, out);
  }
  if (!moved_fluxes) return;
  Chunks(graph.edges, base.cost, base.group).run([&](Index, Index first, Index count) {
    const Buffer<Index> tails(count);
    for (Index k = 0; k < count; ++k) tails[k] = graph.ends[first + k].tail;
    const Vector frames(count * size), arrived(count * size);
    base.expand(count, fluxes + first * n, frames);
    base.transport(count, {x, size, tails}, {point, size, tails}, {frames, size}, 1, arrived);
    base.compress(count, arrived, moved_fluxes + first * n);
  });
}

bool TvRun::done(const TvReport& report, Step step) {
  ++monitor.outcome.evaluations;
  if (!report.is_finite()) return monitor.abandon(Status::non_finite, Fault::step), true;
  if (!wants_polish(report)) return denoising_done(monitor, judge_, report, step);

  next_polish_ = monitor.outcome.iterations + ++polishes_;
  const Graph& graph = problem.graph;
  const Vector point(graph.sites * problem.base.size), unused(graph.sites * problem.dimension),
      moved(problem.base.offers.linear ? 0 : graph.edges * problem.dimension);
  polish(point, moved);
  const TvReport polished = judge_.examine(point, moved ? moved : fluxes, unused, nullptr);
  ++monitor.outcome.evaluations;
  const bool is_better = polished.residual <= std::max(report.residual, monitor.tolerance()) &&
                         (polished.fun < report.fun || report.residual > monitor.tolerance());
  return denoising_done(monitor, judge_, is_better ? polished : report, step);
}

bool denoising_done(Monitor& monitor, Judge& judge, const Report& report, Step step) {
  if (monitor.done(judge, report, step)) return true;
  if (report.fun < kInfinity || report.residual > monitor.tolerance()) return false;
  monitor.abandon(Status::non_finite, Fault::overflow);
  return true;
}

}  // namespace rprox
