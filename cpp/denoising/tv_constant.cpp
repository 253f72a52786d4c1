// The constant answers of total variation.

#include "centers/global_minimum.hpp"
#include "centers/mean_and_median.hpp"
#include "denoising/tv_moves.hpp"

namespace rprox {
namespace {

constexpr Index kProbedEdges = 256;
constexpr double kTreeRoom = 16;  // a spanning tree needs far more than the reach of single edges

// No sample moves farther than its edges pull over its weight, so a long edge rules it out.
bool may_be_constant(const Denoising& problem, const double* x) {
  const Graph& graph = problem.graph;
  const Index size = problem.base.size;
  const Buffer<Site> degrees = graph.degrees();
  const double strongest = problem.model.alpha / problem.cost_unit * problem.edge_weights.greatest;
  for (Index e = 0; e < graph.edges; e += 1 + graph.edges / kProbedEdges) {
    const auto [tail, head, rank] = graph.ends[e];
    const double reach =
        strongest * (degrees[tail] / problem.weight(tail) + degrees[head] / problem.weight(head));
    if (problem.base.distance(x + tail * size, x + head * size) > reach / kTreeRoom) return false;
  }
  return strongest > 0 && graph.edges > 0;
}

// Returns half the weighted average of the squared distances.
double find_mean(const Denoising& problem, double accuracy, Index count, const Index* sites,
                 double* mean) {
  Supervision precise;
  precise.criteria = {{CriterionKind::residual, 0.01 * accuracy},
                      {CriterionKind::max_iterations, 100},
                      {CriterionKind::either, 0}};
  const Manifold& base = problem.base;
  const TermPointer spread = make_distances(
      base, {{problem.data.values, base.size, sites}, count, problem.data.weights, kEpsilon},
      Center::mean);
  Monitor monitor(base, precise, 0, {nullptr, spread.get()}, mean);
  const auto solver = [&](Index, Term& f, Term*, Monitor& own) {
    find_mean_or_median(base, f, own);
  };
  solve_problem(base, solver, 0, *spread, nullptr, monitor);
  if (!monitor.has_answer()) monitor.write_start(mean);
  return monitor.outcome.fun;
}

}  // namespace

void try_constant(const Denoising& problem, double accuracy, const TvState& state) {
  double* x = state.x;
  if (!may_be_constant(problem, x)) return;
  const Manifold& base = problem.base;
  const Graph& graph = problem.graph;
  const Index size = base.size;
  const Forest forest(graph);
  const Buffer<Index> order(graph.sites);
  std::copy_n(forest.order.data(), graph.sites, order.data());
  const Vector mean(size), flux(problem.n), forces(graph.sites * size);
  for (std::size_t c = 0; c + 1 < forest.bounds.size(); ++c) {
    const Index count = forest.bounds[c + 1] - forest.bounds[c], *sites = order + forest.bounds[c];
    if (count == 1) continue;
    find_mean(problem, accuracy, count, sites, mean);
    Chunks(count, base.cost, base.group).run([&](Index, Index first, Index used) {
      const Buffer<Index> present(used);
      Index found = 0;
      for (Index k = first; k < first + used; ++k) {
        zero(size, forces + sites[k] * size);
        if (problem.weight(sites[k]) > 0) present[found++] = sites[k];
      }
      const Vector logs(found * size);
      if (found > 0) base.log(found, mean.data(), {problem.data.values, size, present}, logs);
      for (Index k = 0; k < found; ++k) {
        scale<double>(size, problem.weight(present[k]), logs + k * size,
                      forces + present[k] * size);
      }
    });
    const Vector rest(size, 0.0);  // what rounding leaves of the gradient, shared out by weight
    double total_weight = 0;
    for (Index k = 0; k < count; ++k) {
      add_scaled<double>(size, 1, forces + sites[k] * size, rest);
      total_weight += problem.weight(sites[k]);
    }
    bool short_enough = true;
    for (Index k = count - 1; k > 0 && short_enough; --k) {
      const Site site = Site(sites[k]);
      const Index edge = forest.parent_edge[site];
      double* force = forces + site * size;
      add_scaled<double>(size, -problem.weight(site) / total_weight, rest, force);
      short_enough = base.norm_at(mean, force) <= problem.edge_alpha(edge);
      add_scaled<double>(size, 1, force, forces + graph.other_end(edge, site) * size);
      if (graph.ends[edge].tail == site) scale(size, -1.0, force, force);
    }
    for (Index k = 0; k < count && short_enough; ++k) {
      copy(size, mean.data(), x + sites[k] * size);
      if (k == 0) continue;
      base.compress(1, forces + sites[k] * size, flux);
      state.set_flux(problem, forest.parent_edge[sites[k]], flux);
    }
  }
}

bool constant_is_better(const Denoising& problem, double accuracy, double cost, double* x) {
  const Manifold& base = problem.base;
  const Samples& data = problem.data;
  const Index sites = problem.graph.sites, size = base.size, half = sites / 2;
  // One point costs two samples at least their squared distance times this weight.
  double bound = 0;
  constexpr Index kBatch = 256;
  const Buffer<Index> present(kBatch);
  const Vector distances(kBatch);
  for (Index site = 0; site < half && bound < cost; checkpoint()) {
    Index used = 0;
    for (; site < half && used < kBatch; ++site) {
      if (data.weight(site) > 0 && data.weight(site + half) > 0) present[used++] = site;
    }
    if (used == 0) break;
    base.dist(used, {data.values, size, present}, {data.values + half * size, size, present},
              distances);
    for (Index k = 0; k < used; ++k) {
      const double weight =
          0.5 / (1 / data.weight(present[k]) + 1 / data.weight(present[k] + half));
      bound += weight * distances[k] * distances[k];
    }
  }
  if (bound >= cost) return false;
  double total_weight = 0;
  for (Index site = 0; site < sites; ++site) total_weight += data.weight(site);
  const double own = total_weight * find_mean(problem, accuracy, sites, nullptr, x);
  if (!(own < cost * (1 - 1e-9))) return false;
  for (Index site = 1; site < sites; ++site) copy<double>(size, x, x + site * size);
  return true;
}

}  // namespace rprox
