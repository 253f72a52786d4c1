#include <numeric>

#include "denoising/graph.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

Chunks site_chunks(const Manifold& base, Index sites) { return {sites, base.cost, base.group}; }

void move_sites(const Manifold& base, Index sites, const double* x, const double* moves,
                double* out) {
  site_chunks(base, sites).run([&, size = base.size](Index, Index first, Index count) {
    base.exp(count, {x + first * size, size}, {moves + first * size, size}, out + first * size);
  });
}

// The weighted sum of the lengths of all edges, each as accurate as a log. A subgradient is minus
// the sum of the unit vectors toward a site's neighbours.
class TotalVariation final : public ProxTerm {
 public:
  explicit TotalVariation(const GraphSettings& settings)
      : settings_(settings), graph_(settings.build()), base_(*settings.base), size(base_.size) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector lengths(graph_.chunks.count, 0.0);
    if (gradient) zero(graph_.sites * size, gradient);
    graph_.add_at_ends(base_, gradient ? size : 0, gradient,
                       [&](Index chunk, Index first, Index count, const Index* tails,
                           const Index* heads, double* at_tails, double* at_heads) {
                         const Items from(x, size, tails), to(x, size, heads);
                         const Vector distances(count);
                         if (gradient) {
                           const auto factor = [&](Index k, double d) {
                             return -graph_.weight(first + k) / d;
                           };
                           scaled_logs(count, from, to, factor, at_tails, distances);
                           scaled_logs(count, to, from, factor, at_heads, distances);
                         } else {
                           base_.dist(count, from, to, distances);
                         }
                         for (Index k = 0; k < count; ++k)
                           lengths[chunk] += graph_.weight(first + k) * distances[k];
                       });
    return {std::accumulate(lengths.data(), lengths + graph_.chunks.count, 0.0)};
  }

  bool is_convex() const override { return base_.is_hadamard(); }

  Index pieces() const override { return Index(colors().size()); }

  // The ends of each edge approach each other, at most to its midpoint.
  Index prox_pieces(Index piece, Index, const double* x, double step, double* out) override {
    const std::vector<Index>& edges = colors()[std::size_t(piece)];
    const Vector moves(graph_.sites * size, 0.0);
    site_chunks(base_, Index(edges.size())).run([&](Index, Index first, Index count) {
      const Index* own = edges.data() + first;
      const Buffer<Index> ends(2 * count);
      const Vector logs(count * size), distances(count);
      for (Index k = 0; k < count; ++k) {
        ends[k] = graph_.ends[own[k]].tail;
        ends[count + k] = graph_.ends[own[k]].head;
      }
      const auto share = [&](Index k, double d) {
        return std::min(0.5, step * graph_.weight(own[k]) / d);
      };
      for (const Index side : {Index(0), count}) {
        scaled_logs(count, {x, size, ends + side}, {x, size, ends + count - side}, share, logs,
                    distances);
        for (Index k = 0; k < count; ++k)
          copy<double>(size, logs + k * size, moves + ends[side + k] * size);
      }
    });
    move_sites(base_, graph_.sites, x, moves, out);
    return 1;
  }

 private:
  // The logs, each times factor(index, length) unless it is zero.
  template <class Factor>
  void scaled_logs(Index count, Items from, Items to, const Factor& factor, double* logs,
                   double* distances) const {
    base_.log(count, from, to, logs);
    for (Index k = 0; k < count; ++k, logs += size) {
      distances[k] = base_.norm_at(from[k], logs);
      if (distances[k] > 0) scale<double>(size, factor(k, distances[k]), logs, logs);
    }
  }

  const std::vector<std::vector<Index>>& colors() const {
    if (colors_.empty()) colors_ = settings_.edges_by_color(graph_);
    return colors_;
  }

  const GraphSettings settings_;
  const Graph graph_;
  const Manifold& base_;
  const Index size;
  mutable std::vector<std::vector<Index>> colors_;
};

// Half the weighted sum of the squared distances to the samples. It starts from the samples,
// with each missing one copied from a neighbour.
class Fidelity final : public ProxTerm, private StartGuess {
 public:
  Fidelity(const GraphSettings& settings, Samples data)
      : settings_(settings),
        base_(*settings.base),
        size(base_.size),
        sites(settings.sites),
        chunks_(site_chunks(base_, sites)),
        data_(data) {
    offers.start = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector sums(chunks_.count, 0.0);
    chunks_.run([&](Index chunk, Index first, Index count) {
      if (gradient) zero(count * size, gradient + first * size);
      data_.for_present(first, count, [&](Index used, const Index* present) {
        const Vector logs(used * size);
        base_.log(used, {x, size, present}, {data_.values, size, present}, logs);
        for (Index k = 0; k < used; ++k) {
          const double weight = data_.weight(present[k]), *log = logs + k * size;
          sums[chunk] += 0.5 * weight * base_.inner_at(x + present[k] * size, log, log);
          if (gradient) scale(size, -weight, log, gradient + present[k] * size);
        }
      });
    });
    return {std::accumulate(sums.data(), sums + chunks_.count, 0.0)};
  }

  void prox(const double* x, double step, double* out) override {
    const Vector moves(sites * size);
    evaluate(x, moves);
    for (Index site = 0; site < sites; ++site) {
      double* move = moves + site * size;
      scale(size, -step / (1 + step * data_.weight(site)), move, move);
    }
    move_sites(base_, sites, x, moves, out);
  }

  bool is_convex() const override { return base_.is_hadamard(); }

  bool start(double* out) override {
    const bool has_holes = data_.weights && std::count(data_.weights, data_.weights + sites, 0.0);
    const Buffer<Index> source(has_holes ? sites : 0);
    const Index stranded = has_holes ? find_sources(source) : -1;
    const Items samples(data_.values, size, source);
    Chunks(sites, base_.check_cost, base_.group).run([&](Index, Index first, Index count) {
      base_.project(count, samples.from(first), out + first * size);
    });
    if (stranded < 0) return false;
    throw ProblemFailure(
        "sample " + std::to_string(stranded) +
        " of the domain (in C order) and all that are connected to it have weight "
        "0, so nothing determines them; exclude them with mask=, or give one a weight");
  }

 private:
  // Spreads the samples along the edges. Returns a site that none reaches, or -1.
  Index find_sources(Index* source) const {
    const Graph graph = settings_.build();
    for (Index site = 0; site < sites; ++site) source[site] = data_.weight(site) > 0 ? site : -1;
    const auto spread = [&](Site a, Site b) {
      if (source[a] < 0) source[a] = source[b];
      if (source[b] < 0) source[b] = source[a];
    };
    // One sweep each way serves most holes. Up the trees and down again reaches the rest.
    for (Index e = 0; e < graph.edges; ++e) spread(graph.ends[e].tail, graph.ends[e].head);
    for (Index e = graph.edges; e-- > 0;) spread(graph.ends[e].tail, graph.ends[e].head);
    if (std::count(source, source + sites, -1) == 0) return -1;
    const Forest forest(graph);
    for (Index k = 1 - sites; k < sites; ++k) {
      const Site site = forest.order[std::abs(k)];
      if (forest.parent_edge[site] >= 0)
        spread(site, graph.other_end(forest.parent_edge[site], site));
    }
    const Index stranded = std::find(source, source + sites, -1) - source;
    std::replace(source, source + sites, Index(-1),
                 Index(*std::max_element(source, source + sites)));
    return stranded < sites ? stranded : -1;
  }

  const GraphSettings settings_;
  const Manifold& base_;
  const Index size, sites;
  const Chunks chunks_;
  const Samples data_;
};

TermPlan plan_total_variation(const Manifold&, ProblemSettings& settings) {
  const BatchedArray& weight = settings.numbers("weight");
  return {[&weight, graph = GraphSettings(settings)](Index k) {
    return ScaledTerm{*weight.at(k), std::make_unique<TotalVariation>(graph)};
  }};
}
const TermRegistration kTotalVariation{"total_variation", plan_total_variation};

TermPlan plan_fidelity(const Manifold&, ProblemSettings& settings) {
  return {[image = SampleSettings(settings, true)](Index k) {
    return ScaledTerm{1, std::make_unique<Fidelity>(image, image.samples(k))};
  }};
}
const TermRegistration kFidelity{"fidelity", plan_fidelity};

}  // namespace
}  // namespace rprox
