#include "denoising/denoising.hpp"

#include <queue>

namespace rprox {
namespace {

constexpr Index kSpreadSamples = 64;
constexpr double kRangePerDifference = 3;  // between two samples, on average
constexpr double kOutlierRatio = 100;      // of a length to the median one, or to the reach
constexpr double kLargeUnitShare = 1e-4;   // of the spread, where that is above 1
constexpr double kLightShare = 1e-3;       // of the pull on a light sample, that becomes its scale
constexpr double kWideRange = 100;         // of edge weights, beyond which some may cut off a part

constexpr double kHiddenRoundings = 16;
constexpr double kCoarsestRounding = 1e-10;  // on a curved manifold
constexpr Index kRoundingSamples = 4;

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

}  // namespace

DataLengths::DataLengths(const Manifold& base, Index sites, Samples data, double reach) {
  if (!base.offers.has_units) return;
  const double found = typical_difference(base.size, sites, data, sites > kSpreadSamples);
  if (found > 0) spread = found;
  const double length = reach > 0 ? std::min(spread, kOutlierRatio * reach) : spread;
  unit = std::max(std::min(length, 1.0), kLargeUnitShare * length);
}

Denoising::Range Denoising::range_of(Index count, const double* values) {
  if (!values || count == 0) return {1, 1};
  Range range;
  for (Index i = 0; i < count; ++i) {
    range.has_zeros |= values[i] == 0;
    if (values[i] > 0) range.least = std::min(range.least, values[i]);
    range.greatest = std::max(range.greatest, values[i]);
  }
  return range;
}

Denoising::Denoising(const SampleSettings& settings, Samples given, double given_alpha)
    : shared_base(settings.base),
      base(*settings.base),
      dimension(base.compressed_size()),
      graph(settings.build()),
      data(given),
      weights(range_of(graph.sites, data.weights)),
      edge_weights(range_of(graph.edges, graph.weights)),
      lengths(base, graph.sites, data, given_alpha * edge_weights.greatest / weights.least) {
  // Scaling the weights and alpha together changes only the cost. This keeps all squares in range.
  int exponent = std::ilogb(weights.least);
  if (given_alpha > 0 && edge_weights.greatest > 0) {
    exponent = std::min(exponent, std::ilogb(given_alpha) + std::ilogb(edge_weights.least) -
                                      std::clamp(std::ilogb(lengths.spread), -1000, 1000));
  }
  cost_unit =
      std::ldexp(1.0, std::clamp((exponent + std::ilogb(weights.greatest)) / 2, -1000, 1000));
  inverse_unit_ = 1 / cost_unit;
  alpha = given_alpha * inverse_unit_;
  if (data.weights) choose_scales();
}

void Denoising::require_ordinary_spread() const {
  if (lengths.spread > 1e-100 && lengths.spread < 1e100) return;
  throw ProblemFailure(
      "the spread of the data must lie between 1e-100 and 1e100; rescale data and alpha");
}

Vector Denoising::strongest_pulls() const {
  Vector pulls(graph.sites, 0.0);
  for (Index e = 0; e < graph.edges; ++e) {
    for (const Site site : {graph.ends[e].tail, graph.ends[e].head}) pulls[site] += edge_alpha(e);
  }
  return pulls;
}

// How firmly any sample holds each site, through the weakest edge of the best path between them.
Vector Denoising::anchorage() const {
  const Adjacency adjacency(graph);
  Vector holds(graph.sites);
  std::priority_queue<std::pair<double, Site>> open;
  for (Site site = 0; site < graph.sites; ++site) open.emplace(holds[site] = weight(site), site);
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

// In a hole the scale is at most the mean weight of the component, and not far above what holds the
// site. Otherwise forces too small to see could add up to a shift of a whole part.
void Denoising::choose_scales() {
  scales_ = strongest_pulls();
  const bool may_be_cut_off = edge_weights.greatest > kWideRange * edge_weights.least;
  const Vector holds = may_be_cut_off ? anchorage() : Vector();
  const Forest forest(graph);
  for (std::size_t c = 0; c + 1 < forest.bounds.size(); ++c) {
    const Site *begin = forest.order + forest.bounds[c], *end = forest.order + forest.bounds[c + 1];
    double mean = 0;
    for (const Site* site = begin; site < end; ++site) mean += weight(*site) / double(end - begin);
    for (const Site* site = begin; site < end; ++site) {
      double pull = std::min(scales_[*site] / lengths.spread, mean);
      if (holds) pull = std::min(pull, 4 * holds[*site]);
      const double w = weight(*site);
      scales_[*site] = w > 0 ? std::max(w, kLightShare * pull) : pull > 0 ? pull : mean;
    }
  }
}

SiteRounding::SiteRounding(const Monitor& monitor) {
  const double tolerance = monitor.given_tolerance();
  const bool has_tolerance = monitor.has_default_rule() || tolerance > 0;
  relative = has_tolerance && tolerance < 8 * kEpsilon ? 0 : kHiddenRoundings * kEpsilon;
}

SiteRounding::SiteRounding(const Denoising& problem, const Monitor& monitor, const double* start)
    : SiteRounding(monitor) {
  const Manifold& base = problem.base;
  const Index sites = problem.graph.sites, size = base.size;
  if (relative == 0) return;
  for (Index k = 0; k < kRoundingSamples && !base.offers.linear; ++k) {
    const double own =
        kHiddenRoundings * base.resolution(start + k * sites / kRoundingSamples * size);
    fixed = std::max(fixed, std::min(own, kCoarsestRounding));
  }
  for (Index i = 0; i < size && base.offers.linear; ++i) {
    Index site = 1;
    while (site < sites && start[site * size + i] == start[i]) ++site;
    if (site < sites) varying.push_back(i);
  }
}

}  // namespace rprox
