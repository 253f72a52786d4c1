// The exact minimiser for a signal of scalars, in linear time (Johnson 2013, with weights).
//
// The least cost of the samples up to k, as a function of x_k, has a piecewise linear derivative.
// The next edge clips it to [-alpha, alpha], and x_k is x_(k+1) clipped to the two places where
// that happens. The knots of the derivative lie in a queue with two ends.

#include "denoising/tv_run.hpp"

namespace rprox {
namespace {

// `weight(k)` is positive, and `link(k)` is the alpha between k and k + 1. `highs` is working
// space.
template <class Weight, class Link>
void minimize_chain(Index count, const double* y, const Weight& weight, const Link& link, double* x,
                    double* highs) {
  struct Knot {
    double place, slope;  // the slope that the derivative gains there
  };
  const Buffer<Knot> knots(2 * count);
  Knot *first = knots + count, *last = first - 1;
  double before = 0;  // the alpha of the previous edge
  for (Index k = 0; k < count; ++k) {
    const double w = weight(k), after = k + 1 < count ? link(k) : 0;
    // From each side, the derivative beyond its clip is `excess` at `place`, with this slope.
    double slope = w, place = y[k], excess = after - before;
    for (; first <= last; ++first) {
      const double there = excess + slope * (first->place - place);
      if (there > 0) break;
      excess = there, place = first->place, slope = std::max(slope + first->slope, w);
    }
    const Knot low{place - excess / slope, slope};
    slope = w, place = y[k], excess = before - after;
    for (; first <= last; --last) {
      const double there = excess + slope * (last->place - place);
      if (there < 0) break;
      excess = there, place = last->place, slope = std::max(slope - last->slope, w);
    }
    *--first = low;
    *++last = {place - excess / slope, -slope};
    x[k] = low.place;
    highs[k] = last->place;
    before = after;
  }
  for (Index k = count - 2; k >= 0; --k) x[k] = smaller(larger(x[k + 1], x[k]), highs[k]);
}

// Recomputes each level from the signs of its two jumps, and the flux that arrives at each site.
// Rounding errors of the fluxes are gathered at the heaviest site of a level.
template <bool Weighted, class Weight, class Link>
void settle_levels(Index count, const double* y, const Weight& weight, const Link& link, double* x,
                   double* fluxes) {
  fluxes[0] = 0;
  for (Index begin = 0, end; begin < count; begin = end) {
    const double guess = x[begin];
    const auto pull = [&](Index k, double shift) {
      return !Weighted || weight(k) > 0 ? weight(k) * ((y[k] - guess) - shift) : 0;
    };
    double mass = 0, sum = 0;
    Index heaviest = begin;
    end = begin;
    do {
      mass += weight(end);
      sum += pull(end, 0);
      if (!Weighted || weight(end) >= weight(heaviest)) heaviest = end;
    } while (++end < count && x[end] == guess && (!Weighted || link(end - 1) > 0));
    double flux = fluxes[begin];
    const double leaving = end < count ? std::copysign(link(end - 1), x[end] - guess) : 0;
    const double shift = (sum + (leaving - flux)) / mass;
    for (Index k = begin; k < end; ++k) {
      fluxes[k + 1] = flux -= pull(k, shift);
      x[k] = guess + shift;
    }
    fluxes[end] = leaving;
    for (Index k = end - 1; k > heaviest; --k) fluxes[k] = fluxes[k + 1] + pull(k, shift);
  }
}

// No flux can be longer than this, and a larger alpha would only cost digits.
template <class Weight>
double longest_flux(Index count, const double* y, const Weight& weight, Index heaviest) {
  double sum = 0;
  for (Index k = 0; k < count; ++k) sum += weight(k) * std::abs(y[k] - y[heaviest]);
  return 2 * sum;
}

// The alpha between each site and the next. Empty if edges skip sites.
Vector chain_links(const Denoising& problem) {
  const Graph& graph = problem.graph;
  Vector links(graph.sites, 0.0);
  for (Index e = 0; e < graph.edges; ++e) {
    const auto [tail, head, rank] = graph.ends[e];
    if (std::abs(head - tail) != 1) return {};
    links[std::min(tail, head)] += problem.edge_alpha(e);
  }
  return links;
}

// Across a hole only its weakest edge counts, and the jump goes there.
void minimize_with_holes(const Denoising& problem, const double* links, double* x) {
  const Index sites = problem.graph.sites;
  const Vector y(sites), weights(sites), bounds(sites), levels(sites);
  const Buffer<Index> ends(sites);  // the last site that takes each level
  Index count = 0;
  for (Index site = 0; site < sites; ++site) {
    const double weight = problem.weight(site);
    if (weight > 0) {
      y[count] = problem.data.values[site];
      weights[count++] = weight;
    }
    if (count > 0 && (weight > 0 || links[site] < bounds[count - 1])) {
      bounds[count - 1] = links[site];
      ends[count - 1] = site;
    }
  }
  ends[count - 1] = sites - 1;
  const auto weight = [&](Index k) { return weights[k]; };
  const double longest =
      longest_flux(count, y, weight, std::max_element(weights.data(), weights + count) - weights);
  minimize_chain(
      count, y, weight, [&](Index k) { return std::min(bounds[k], longest); }, levels, x);
  for (Index site = 0, k = 0; site < sites; k += site++ == ends[k]) x[site] = levels[k];
}

// Weights of very different sizes can cost the algorithm all its digits. The iterations then start
// afresh.
bool propose(Monitor& monitor, TvJudge& judge, const TvReport& report) {
  constexpr double kCredibleResidual = 1e-6;
  ++monitor.outcome.evaluations;
  return report.residual <= std::max(monitor.tolerance(), kCredibleResidual) &&
         denoising_done(monitor, judge, report);
}

bool is_real_line(const Manifold& base) { return base.size == 1 && base.offers.linear; }

}  // namespace

bool solve_line(const SampleSettings& settings, Samples data, double alpha, Monitor& monitor) {
  const Index sites = settings.sites;
  const bool is_line = std::count(settings.shape.begin(), settings.shape.end(), sites) > 0;
  if (!is_real_line(*settings.base) || !is_line || !settings.is_full_grid() ||
      settings.edge_weights || data.weights || alpha == 0) {
    return false;
  }
  const DataLengths lengths(*settings.base, sites, data);
  const auto weight = [](Index) { return 1.0; };
  const double bound =
      alpha > lengths.spread ? std::min(alpha, longest_flux(sites, data.values, weight, 0)) : alpha;
  const auto link = [bound](Index) { return bound; };
  const Vector x(sites), fluxes(sites + 1);
  minimize_chain(sites, data.values, weight, link, x, fluxes);
  settle_levels<false>(sites, data.values, weight, link, x, fluxes);
  TvJudge judge(judged_tolerance(monitor));
  return propose(monitor, judge, judge.examine_line(sites, data.values, alpha, lengths, x, fluxes));
}

bool solve_chain(const Denoising& problem, const TvState& state, Monitor& monitor) {
  const Graph& graph = problem.graph;
  const Vector links =
      is_real_line(problem.base) && problem.model.is_plain() && problem.model.alpha > 0
          ? chain_links(problem)
          : Vector();
  if (!links) return false;
  const Vector &x = state.x, arriving(graph.sites + 1);
  monitor.write_start(x);  // which refuses a part without samples
  TvJudge judge(problem, judged_tolerance(monitor), x);
  minimize_with_holes(problem, links, x);
  settle_levels<true>(
      graph.sites, problem.data.values, [&](Index k) { return problem.weight(k); },
      [&](Index k) { return links[k]; }, x, arriving);
  for (Index e = 0; e < graph.edges; ++e) {
    const auto [tail, head, rank] = graph.ends[e];
    const Site left = std::min(tail, head);
    const double share = links[left] > 0 ? problem.edge_alpha(e) / links[left] : 0;
    const double flux = (head - tail) * share * arriving[left + 1];
    state.set_flux(problem, e, &flux);
  }
  if (propose(monitor, judge, judge.examine(state))) return true;
  std::fill_n(state.fluxes.data(), problem.stencil.difference_rows, 0.0);
  return false;
}

}  // namespace rprox
