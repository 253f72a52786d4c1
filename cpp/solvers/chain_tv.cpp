// The exact minimiser for a signal of scalars, in linear time (Johnson 2013, with weights).
//
// The least cost of the samples up to k, as a function of x_k, has a piecewise linear derivative.
// The next edge clips it to [-alpha, alpha], and x_k is x_(k+1) clipped to the two places where
// that happens. The knots of the derivative lie in a queue with two ends.

#include "solvers/denoising.hpp"

namespace rprox {
namespace {

// `weight(k)` is positive, and `link(k)` is the alpha between k and k + 1.
template <class Weight, class Link>
void minimize_chain(Index count, const double* y, const Weight& weight, const Link& link,
                    double* x) {
  struct Knot {
    double place, slope;  // the slope that the derivative gains there
  };
  const Buffer<Knot> knots(2 * count);
  const Vector highs(count);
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

// Recomputes each level from the signs of its two jumps, and returns the cost and how far the
// conditions for a minimum are violated, as a length.
template <class Weight, class Link>
Record settle_levels(Index count, const double* y, const Weight& weight, const Link& link,
                     double* x) {
  double cost = 0, violation = 0, entering = 0;
  for (Index begin = 0, end; begin < count; begin = end) {
    const double guess = x[begin];
    double mass = 0, pull = 0;
    for (end = begin; end < count && x[end] == guess; ++end) {
      mass += weight(end);
      pull += weight(end) * (y[end] - guess);
    }
    const double leaving = end < count ? std::copysign(link(end - 1), x[end] - guess) : 0;
    const double shift = (pull + leaving - entering) / mass, level = guess + shift;
    double flux = entering, overflow = 0, squares = 0;
    for (Index k = begin; k < end; ++k) {
      const double offset = (guess - y[k]) + shift;
      flux += weight(k) * offset;
      squares += weight(k) * offset * offset;
      if (k + 1 < end) overflow = larger(overflow, std::abs(flux) - link(k));
      x[k] = level;
    }
    const double jump = begin > 0 ? level - x[begin - 1] : 0;
    cost += 0.5 * squares + std::abs(entering * jump);
    violation = std::max({violation, overflow / mass, entering * jump < 0 ? std::abs(jump) : 0});
    entering = leaving;
  }
  return {cost, violation};
}

// The alpha between each sample and the next, over the given one. Empty if edges skip samples.
Vector chain_links(const SampleSettings& settings) {
  const Graph graph = settings.build();
  Vector links(graph.sites, 0.0);
  for (Index e = 0; e < graph.edges; ++e) {
    const auto [tail, head] = graph.ends[e];
    if (std::abs(head - tail) != 1) return {};
    links[std::min(tail, head)] += graph.weight(e);
  }
  return links;
}

// Across a hole only its weakest edge counts, and the jump goes there.
Record solve_weighted(Index sites, Samples data, const double* links, double alpha, double* x) {
  const double heaviest = data.weights ? *std::max_element(data.weights, data.weights + sites) : 1;
  const Vector y(sites), weights(sites), bounds(sites), levels(sites);
  const Buffer<Index> ends(sites);  // the last site that takes each level
  Index count = 0;
  for (Index site = 0; site < sites; ++site) {
    const double bound = alpha / heaviest * links[site], weight = data.weight(site) / heaviest;
    if (weight > 0) {
      y[count] = data.values[site];
      weights[count++] = weight;
    }
    if (count > 0 && (weight > 0 || bound < bounds[count - 1])) {
      bounds[count - 1] = bound;
      ends[count - 1] = site;
    }
  }
  ends[count - 1] = sites - 1;
  const auto weight = [&](Index k) { return weights[k]; };
  const auto link = [&](Index k) { return bounds[k]; };
  minimize_chain(count, y, weight, link, levels);
  Record record = settle_levels(count, y, weight, link, levels);
  for (Index site = 0, k = 0; site < sites; k += site++ == ends[k]) x[site] = levels[k];
  record.fun *= heaviest;
  return record;
}

}  // namespace

bool exact_chain_tv(const SampleSettings& settings, Samples data, double alpha, Monitor& monitor) {
  const Index sites = settings.sites;
  const bool is_line = std::count(settings.shape.begin(), settings.shape.end(), sites) > 0;
  if (settings.base->size != 1 || settings.base->offers.unit_length || !is_line || alpha == 0)
    return false;
  const Vector x(sites);
  const DataLengths lengths(*settings.base, sites, monitor.start());
  Record record;
  if (settings.is_grid && !settings.edge_weights && !data.weights) {
    const auto weight = [](Index) { return 1.0; };
    // No flux can be longer, and a larger alpha would only cost digits.
    const auto link = [bound = std::min(alpha, lengths.spread * double(sites))](Index) {
      return bound;
    };
    minimize_chain(sites, data.values, weight, link, x);
    record = settle_levels(sites, data.values, weight, link, x);
  } else {
    const Vector links = chain_links(settings);
    if (!links) return false;
    record = solve_weighted(sites, data, links, alpha, x);
  }
  record.residual /= lengths.unit;
  if (!(record.residual < kInfinity && all_finite(sites, x))) return false;
  ++monitor.outcome.evaluations;
  return denoising_done(monitor, {record, x});
}

}  // namespace rprox
