#include <numeric>

#include "denoising/graph.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

// Half the weighted sum of the squared distances to the samples. It starts from the samples,
// with each missing one copied from a neighbour.
class SquaredFidelity final : public ProxTerm, private StartGuess {
 public:
  SquaredFidelity(const GraphSettings& settings, Samples data)
      : settings_(settings),
        base_(*settings.base),
        size(base_.size),
        sites(settings.sites),
        chunks_(sites, base_.cost, base_.group),
        data_(data) {
    offers.start = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector sums(chunks_.count, 0.0);
    chunks_.run([&](Index chunk, Index first, Index count) {
      if (gradient) zero(count * size, gradient + first * size);
      const Buffer<Index> present(count);
      Index used = 0;
      for (Index site = first; site < first + count; ++site) {
        if (data_.weight(site) > 0) present[used++] = site;
      }
      const Vector logs(used * size);
      if (used > 0) base_.log(used, {x, size, present}, {data_.values, size, present}, logs);
      for (Index k = 0; k < used; ++k) {
        const double weight = data_.weight(present[k]), *log = logs + k * size;
        sums[chunk] += 0.5 * weight * base_.inner_at(x + present[k] * size, log, log);
        if (gradient) scale(size, -weight, log, gradient + present[k] * size);
      }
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
    chunks_.run([&](Index, Index first, Index count) {
      base_.exp(count, {x + first * size, size}, {moves + first * size, size}, out + first * size);
    });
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

TermPlan plan_fidelity(const Manifold&, ProblemSettings& settings) {
  return {[image = SampleSettings(settings, true)](Index k) {
    return ScaledTerm{1, std::make_unique<SquaredFidelity>(image, image.samples(k))};
  }};
}
const TermRegistration kFidelity{"fidelity", plan_fidelity};

}  // namespace
}  // namespace rprox
