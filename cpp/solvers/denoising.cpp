#include "solvers/denoising.hpp"

#include <numeric>

namespace rprox {

DataLengths::DataLengths(const Manifold& base, Index sites, const double* x) {
  if (base.offers.unit_length) return;
  // Four times the mean deviation is about the range, but heeds outliers less.
  double deviations = 0, largest = 0;
  for (Index i = 0; i < base.size; ++i) {
    const double* column = x + i;
    const auto sum = [&](const auto& term) RPROX_INLINE {
      double parts[4] = {};
      for (Index site = 0; site < sites; ++site) parts[site & 3] += term(column[site * base.size]);
      return ((parts[0] + parts[1]) + (parts[2] + parts[3])) / double(sites);
    };
    const double mean = *column + sum([&](double y) { return y - *column; });
    const double deviation = sum([&](double y) { return std::abs(y - mean); });
    deviations = std::hypot(deviations, deviation);
    if (deviation > 0) largest = std::max(largest, std::abs(mean) + 4 * deviation);
  }
  if (deviations > 0) spread = 4 * deviations;
  rounding = kEpsilon * largest;
  unit = std::max({std::min(spread, 1.0), 1e-4 * spread, 1e7 * rounding});
}

Denoising::Denoising(const SampleSettings& settings, Samples given, double given_alpha,
                     Monitor& supervisor)
    : base(*settings.base),
      graph(settings.build()),
      data(given),
      monitor(supervisor),
      lengths(base, graph.sites, monitor.start()) {
  if (!(lengths.spread > 1e-100 && lengths.spread < 1e100)) {
    throw ProblemFailure(
        "the spread of the data must lie between 1e-100 and 1e100; rescale data and alpha");
  }
  // Scaling the weights and alpha together changes only the cost. This keeps all squares in range.
  double least = kInfinity, greatest = 0;
  for (Index site = 0; site < (data.weights ? graph.sites : 1); ++site) {
    const double w = data.weight(site);
    has_holes |= w == 0;
    if (w > 0) least = std::min(least, w);
    greatest = std::max(greatest, w);
  }
  int exponent = std::ilogb(least);
  if (given_alpha > 0 && graph.edges > 0) {
    exponent = std::min(exponent, std::ilogb(given_alpha) + std::ilogb(graph.weight(0)) -
                                      std::ilogb(lengths.spread));
  }
  cost_unit = std::ldexp(1.0, std::clamp((exponent + std::ilogb(greatest)) / 2, -1000, 1000));
  inverse_unit_ = 1 / cost_unit;
  alpha = given_alpha * inverse_unit_;
  alpha_sum_ = alpha * (graph.weights ? std::accumulate(graph.weights.data(),
                                                        graph.weights + graph.edges, 0.0)
                                      : double(graph.edges));
  if (data.weights) choose_scales();
}

// In a hole the scale is at most the mean weight of the component. Otherwise forces too small to
// see could add up to a shift of the whole.
void Denoising::choose_scales() {
  scales_ = Vector(graph.sites, 0.0);
  for (Index e = 0; e < graph.edges; ++e) {
    for (const Site site : {graph.ends[e].tail, graph.ends[e].head}) scales_[site] += edge_alpha(e);
  }
  const Forest forest(graph);
  for (std::size_t c = 0; c + 1 < forest.bounds.size(); ++c) {
    const Site *begin = forest.order + forest.bounds[c], *end = forest.order + forest.bounds[c + 1];
    double mean = 0;
    for (const Site* site = begin; site < end; ++site) mean += weight(*site) / double(end - begin);
    for (const Site* site = begin; site < end; ++site) {
      const double pull = std::min(scales_[*site] / lengths.spread, mean), w = weight(*site);
      scales_[*site] = w > 0 ? std::max(w, 1e-3 * pull) : pull > 0 ? pull : mean;
    }
  }
}

// No sample moves farther than its edges pull over its weight, so a long edge rules it out.
bool Denoising::may_be_constant(const double* x) const {
  const Buffer<Site> degrees = graph.degrees();
  const double strongest =
      alpha *
      (graph.weights ? *std::max_element(graph.weights.data(), graph.weights + graph.edges) : 1);
  for (Index e = 0; e < graph.edges; e += 1 + graph.edges / 256) {
    const auto [tail, head] = graph.ends[e];
    const double reach = strongest * (degrees[tail] / weight(tail) + degrees[head] / weight(head));
    // A spanning tree needs far more room than that.
    if (base.distance(x + tail * base.size, x + head * base.size) > reach / 16) return false;
  }
  return true;
}

void Denoising::try_constant(double* x,
                             const std::function<void(Index, const double*)>& store) const {
  if (!(alpha_sum_ > 0) || base.greatest_curvature > 0 || base.antipodal_distance < kInfinity ||
      !may_be_constant(x)) {
    return;
  }
  Supervision precise;
  precise.criteria = {{CriterionKind::residual, 0.01 * monitor.accuracy()},
                      {CriterionKind::max_iterations, 50},
                      {CriterionKind::either, 0}};
  const Index size = base.size;
  const Forest forest(graph);
  const Buffer<Index> order(graph.sites);
  std::copy_n(forest.order.data(), graph.sites, order.data());
  const Vector mean(size), forces(graph.sites * size);
  for (std::size_t c = 0; c + 1 < forest.bounds.size(); ++c) {
    const Index count = forest.bounds[c + 1] - forest.bounds[c], *sites = order + forest.bounds[c];
    if (count == 1) continue;
    const TermPointer spread =
        make_distances(base, {{x, size, sites}, count, data.weights, kEpsilon}, true);
    spread->start(mean);
    Monitor inner(base, precise, 0, mean, nullptr);
    newton(base, *spread, inner);

    const Vector rest(size, 0.0);  // what rounding leaves of the gradient, shared out by weight
    double total_weight = 0;
    Chunks(count, base.cost, base.group).run([&](Index, Index first, Index used) {
      const Vector logs(used * size);
      base.log(used, mean.data(), {x, size, sites + first}, logs);
      for (Index k = 0; k < used; ++k) {
        scale<double>(size, weight(sites[first + k]), logs + k * size,
                      forces + sites[first + k] * size);
      }
    });
    for (Index k = 0; k < count; ++k) {
      add_scaled<double>(size, 1, forces + sites[k] * size, rest);
      total_weight += weight(sites[k]);
    }
    bool short_enough = true;
    for (Index k = count - 1; k > 0 && short_enough; --k) {
      const Site site = Site(sites[k]);
      const Index edge = forest.parent_edge[site];
      double* force = forces + site * size;
      add_scaled<double>(size, -weight(site) / total_weight, rest, force);
      short_enough = base.norm_at(mean, force) <= edge_alpha(edge);
      add_scaled<double>(size, 1, force, forces + forest.parent(graph, site) * size);
      if (graph.ends[edge].tail == site) scale(size, -1.0, force, force);
    }
    for (Index k = 0; k < count && short_enough; ++k) {
      copy(size, mean.data(), x + sites[k] * size);
      if (k > 0) store(forest.parent_edge[sites[k]], forces + sites[k] * size);
    }
  }
}

bool Denoising::leave_antipodes(double* x, const Violations& violations) const {
  const double tolerance = monitor.tolerance();
  if (base.antipodal_distance == kInfinity || alpha == 0 || residual(violations) > tolerance ||
      ++escapes_ > 30) {
    return false;
  }
  const double margin = std::min(10 * tolerance, 1e-5);
  const Vector away(base.size), moved(base.size);
  bool found = false;
  for (Index e = 0; e < graph.edges; ++e) {
    double *tail = x + graph.ends[e].tail * base.size, *head = x + graph.ends[e].head * base.size;
    if (base.distance(tail, head) < base.antipodal_distance - margin) continue;
    base.log(1, tail, head, away);
    scale<double>(base.size, -1e-3, away, away);
    base.exp(1, tail, away.data(), moved);
    copy<double>(base.size, moved, tail);
    found = true;
  }
  return found;
}

// Edges that should vanish add to the cost in proportion to their length, so the pointwise
// conditions alone would leave it less accurate than the points. The gap counts in thousandths of
// the cost, unless that asks for edges shorter than a millionth of the tolerance.
double Denoising::gap_unit(const Violations& violations) const {
  return std::max(1e-3 * violations.cost, 1e-6 * alpha_sum_ * lengths.unit);
}

double Denoising::residual(const Violations& violations) const {
  const double gap = violations.edge_gap - alpha_sum_ * lengths.rounding;
  return std::max(std::sqrt(violations.largest_square) / lengths.unit,
                  gap > 0 ? gap / gap_unit(violations) : 0);
}

double Denoising::negligible_length(const Violations& violations) const {
  return monitor.tolerance() * std::min(0.5 * lengths.unit, gap_unit(violations) / alpha_sum_);
}

bool Denoising::done(const double* x, const Violations& violations, double step,
                     double moved) const {
  ++monitor.outcome.evaluations;
  if (!std::isfinite(violations.cost + violations.squares)) {
    monitor.abandon(Status::non_finite, Fault::step);
    return true;
  }
  const double cost = cost_unit * violations.cost;
  return denoising_done(
      monitor, {{cost, residual(violations), step, moved}, x, nullptr, 64 * kEpsilon * cost});
}

bool denoising_done(Monitor& monitor, const Report& report) {
  if (monitor.done(report)) return true;
  if (report.fun < kInfinity || report.residual > monitor.tolerance()) return false;
  monitor.abandon(Status::non_finite, Fault::overflow);
  return true;
}

namespace {

// The term is the fidelity, which checks the same samples and gives the start.
template <bool Linearized>
Solver plan_denoising(const Manifold&, ProblemSettings& settings) {
  return [image = SampleSettings(settings, false), &alpha = settings.numbers("alpha")](
             Index k, Term&, Term*, Monitor& monitor) {
    if (Linearized && exact_chain_tv(image, image.samples(k), *alpha.at(k), monitor)) return;
    const Denoising problem(image, image.samples(k), *alpha.at(k), monitor);
    if (!Linearized || !linearized_tv(problem)) primal_dual_tv(problem);
  };
}
const SolverRegistration kLinearizedTv{"linearized_tv", plan_denoising<true>};
const SolverRegistration kPrimalDualTv{"primal_dual_tv", plan_denoising<false>};

}  // namespace
}  // namespace rprox
