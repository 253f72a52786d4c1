#include "denoising/denoising.hpp"

#include <queue>

namespace rprox {
namespace {

constexpr Index kSpreadSamples = 64;
constexpr double kRangePerDifference = 3;  // between two samples, on average
constexpr double kOutlierRatio = 100;      // of a length to the median one, or to the reach
constexpr double kLargeUnitShare = 1e-4;   // of the spread, where that is above 1
constexpr double kLightShare = 1e-3;  // of the pull on a light sample, that becomes its stiffness
constexpr double kWideRange = 100;    // of edge weights, beyond which some may cut off a part

// The differences between consecutive samples of a scattered few, or of all if those are alike.
double typical_difference(Index size, Index sites, Samples data, bool scattered) {
  const Index visits = scattered ? kSpreadSamples : sites;
  const Vector differences(visits), difference(size);
  const double* previous = nullptr;
  Index count = 0, present = 0;
  double sum = 0, place = 0;
  for (Index k = 0; k < visits; ++k) {
    place += place < 0.3819660112501051 ? 0.6180339887498949 : -0.3819660112501051;
    const Index site = scattered ? std::min(Index(place * double(sites)), sites - 1) : k;
    if (!(data.weight(site) > 0)) continue;
    const double *y = data.values + site * size, *before = std::exchange(previous, y);
    if (!before) continue;
    if (size > 1) combine(size, 1, y, -1, before, difference);
    const double distance = size > 1 ? length(size, difference) : std::abs(*y - *before);
    ++present;
    if (distance > 0) sum += differences[count++] = distance;
  }
  if (scattered && count < 8) return typical_difference(size, sites, data, false);
  if (count == 0) return 0;
  const double spread = kRangePerDifference * sum / double(scattered ? present : count);
  double* median = differences + (count - 1) / 2;
  const auto is_small = [&](double distance) { return kOutlierRatio * distance < spread; };
  if (std::count_if(differences.data(), differences + count, is_small) <= median - differences)
    return spread;
  std::nth_element(differences.data(), median, differences + count);
  return kOutlierRatio * *median;
}

// Of ones, if `values` is null.
Denoising::Range range_of(Index count, const double* values) {
  if (!values || count == 0) return {1, 1};
  Denoising::Range range;
  for (Index i = 0; i < count; ++i) {
    range.has_zeros |= values[i] == 0;
    if (values[i] > 0) range.least = std::min(range.least, values[i]);
    range.greatest = std::max(range.greatest, values[i]);
  }
  return range;
}

double largest_curvature(const Manifold& base) {
  const double largest = std::max(-base.least_curvature, base.greatest_curvature);
  return largest < kInfinity ? std::abs(largest) : 1;
}

}  // namespace

DataLengths::DataLengths(const Manifold& base, Index sites, Samples data)
    : has_units(base.offers.has_units) {
  if (!has_units) return;
  const double found = typical_difference(base.size, sites, data, sites > kSpreadSamples);
  is_constant = !(found > 0);
  if (!is_constant) spread = found;
}

DoubleRow DataLengths::unit(const DoubleRow& reach) const {
  if (!has_units) return 1.0;
  const DoubleRow length = at_most(kOutlierRatio * reach, spread);
  return at_least(at_most(length, 1.0), kLargeUnitShare * length);
}

Denoising::Denoising(const GraphSettings& domain, Samples given, const TvModel& given_model)
    : settings(domain),
      base(*settings.base),
      model(given_model),
      n(base.compressed_size()),
      curvature(largest_curvature(base)),
      is_flat(curvature == 0 && base.offers.frames && base.offers.continuous_frames),
      needs_jacobi_fields(model.beta > 0 && curvature > 0),
      angles(base.angles()),
      graph(settings.build()),
      data(given),
      weights(range_of(graph.sites, data.weights)),
      edge_weights(range_of(graph.edges, graph.weights)),
      lengths(base, graph.sites, data),
      cost_unit(choose_cost_unit()),
      stencil(model, graph, data, 1 / cost_unit, is_flat ? double(n) : base.cost),
      coefficient_range(range_of(stencil.difference_rows * Stencil::kBlock, stencil.coefficients)),
      mobilities(stencil, 1) {
  set_stiffness(weights.least / cost_unit / (stencil.sample_links ? lengths.spread : 1));
  if (data.weights) choose_mobilities();
}

// Scaling the weights and alpha together changes only the cost. This keeps all squares in range.
double Denoising::choose_cost_unit() const {
  int exponent = std::ilogb(weights.least);
  if (const double alpha = std::max(model.alpha, model.beta); alpha > 0) {
    exponent = std::min(exponent, std::ilogb(alpha) + std::ilogb(edge_weights.least) -
                                      std::clamp(std::ilogb(lengths.spread), -1000, 1000));
  }
  return std::ldexp(1.0, std::clamp((exponent + std::ilogb(weights.greatest)) / 2, -1000, 1000));
}

void Denoising::set_stiffness(double stiffness) {
  least_stiffness = stiffness;
  std::fill_n(mobilities.plane(0), mobilities.size(), 1 / stiffness);
}

double Denoising::stiffness_of(Index site) const {
  return weight(site) / (stencil.sample_links ? lengths.spread : 1);
}

DoubleRow Denoising::fidelity_weights(const Stencil::Block& block) const {
  if (stencil.sample_links) return 0.0;
  if (!data.weights && block.sites == Stencil::kBlock) return least_stiffness;
  return DoubleRow::of_entries([&](int k) {
    return k >= block.sites ? 0 : data.weights ? weight(block.first_site + k) : least_stiffness;
  });
}

DoubleRow Denoising::largest_at_heads(const SiteField<double>& field, const Stencil::Block& block,
                                      Index first, Index end) const {
  DoubleRow found = 0.0;
  for (Index t = first; t < end; ++t) {
    const Stencil::Difference& difference = stencil.pattern[std::size_t(t)];
    for (Index k = 0; k < difference.count; ++k) {
      const DoubleRow head = field.at_heads(block.first_link + difference.links[k], 0);
      found = at_least(found, if_positive(head, coefficients(block, t)));
    }
  }
  return found;
}

DoubleRow Denoising::group_mobility(const Stencil::Block& block, Index first, Index end) const {
  const DoubleRow own = mobilities.at(block.first_site / Stencil::kBlock, 0);
  return data.weights ? 0.5 * (own + largest_at_heads(mobilities, block, first, end)) : own;
}

DoubleRow Denoising::metric_products(const Stencil::Block& block, const double* x, Index rows,
                                     const DoubleRow* u, const DoubleRow* v) const {
  const Vector left(block.sites * n), right(block.sites * n), found(Stencil::kBlock, 0.0);
  DoubleRow sum = 0.0;
  for (Index at = 0; at < rows; at += n) {
    from_rows(block.sites, n, u + at, left);
    from_rows(block.sites, n, v + at, right);
    base.inner(block.sites, {x + block.first_site * n, n}, {left, n}, {right, n}, found);
    sum += DoubleRow::at(found);
  }
  return sum;
}

void Denoising::require_ordinary_spread() const {
  if (lengths.spread > 1e-100 && lengths.spread < 1e100) return;
  throw ProblemFailure(
      "the spread of the data must lie between 1e-100 and 1e100; rescale data and alpha");
}

Vector Denoising::strongest_pulls() const {
  Vector pulls(graph.sites, 0.0);
  for (Index e = 0; e < graph.edges; ++e) {
    const double weight = graph.weight(e),
                 pull = edge_alpha(e) + model.beta / cost_unit * weight * weight;
    for (const Site site : {graph.ends[e].tail, graph.ends[e].head}) pulls[site] += pull;
  }
  return pulls;
}

// How firmly any sample holds each site, through the weakest edge of the best path between them.
Vector Denoising::anchorage() const {
  const Adjacency adjacency(graph);
  Vector holds(graph.sites);
  std::priority_queue<std::pair<double, Site>> open;
  for (Site site = 0; site < graph.sites; ++site)
    open.emplace(holds[site] = stiffness_of(site), site);
  for (; !open.empty(); checkpoint()) {
    const auto [hold, site] = open.top();
    open.pop();
    if (hold < holds[site]) continue;
    for (Index k = adjacency.starts[site]; k < adjacency.starts[site + 1]; ++k) {
      const Index edge = adjacency.edges[k];
      const Site other = graph.other_end(edge, site);
      const double passed = std::min(hold, edge_alpha(edge) / lengths.spread);
      if (passed > holds[other]) open.emplace(holds[other] = passed, other);
    }
  }
  return holds;
}

// In a hole the stiffness is at most the mean weight of the component, and not far above what holds
// the site. Otherwise forces too small to see could add up to a shift of a whole part.
void Denoising::choose_mobilities() {
  const Vector pulls = strongest_pulls();
  const bool may_be_cut_off =
      model.beta == 0 && edge_weights.greatest > kWideRange * edge_weights.least;
  const Vector holds = may_be_cut_off ? anchorage() : Vector();
  const Forest forest(graph);
  for (std::size_t c = 0; c + 1 < forest.bounds.size(); ++c) {
    const Site *begin = forest.order + forest.bounds[c], *end = forest.order + forest.bounds[c + 1];
    double mean = 0;
    for (const Site* site = begin; site < end; ++site)
      mean += stiffness_of(*site) / double(end - begin);
    for (const Site* site = begin; site < end; ++site) {
      double pull = std::min(pulls[*site] / lengths.spread, mean);
      if (holds) pull = std::min(pull, 4 * holds[*site]);
      const double w = stiffness_of(*site);
      mobilities.plane(0)[*site] = 1 / (w > 0      ? std::max(w, kLightShare * pull)
                                        : pull > 0 ? pull
                                                   : mean);
    }
  }
}

TvState::TvState(const Denoising& problem)
    : x(problem.stencil.sites * problem.base.size),
      fluxes(problem.stencil.difference_rows * problem.n, 0.0),
      differences(problem.stencil.difference_rows * problem.n),
      forces(problem.stencil, problem.n, true),
      moves(problem.stencil, problem.n),
      stiffness(problem.stencil, 1, true),
      pulls(problem.stencil, problem.model.fidelity == Fidelity::term ? problem.n : 0) {}

void TvState::set_flux(const Denoising& problem, Index edge, const double* flux) const {
  const Index entry = problem.stencil.entry_of(problem.graph.ends[edge]);
  for (Index i = 0; i < problem.n; ++i) {
    fluxes[entry / Stencil::kBlock * problem.n + i].set(entry % Stencil::kBlock,
                                                        flux[i] / problem.edge_alpha(edge));
  }
}

}  // namespace rprox
