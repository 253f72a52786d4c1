#include "denoising/graph.hpp"

#include <numeric>

namespace rprox {

Buffer<Site> Graph::degrees() const {
  Buffer<Site> counts(sites, 0);
  for (Index e = 0; e < edges; ++e) ++counts[ends[e].tail], ++counts[ends[e].head];
  return counts;
}

Adjacency::Adjacency(const Graph& graph) : starts(graph.sites + 2, 0), edges(2 * graph.edges) {
  const Buffer<Site> degrees = graph.degrees();
  for (Index i = 0; i < graph.sites; ++i) starts[i + 2] = starts[i + 1] + degrees[i];
  for (Index e = 0; e < graph.edges; ++e) {
    for (const Site site : {graph.ends[e].tail, graph.ends[e].head}) edges[starts[site + 1]++] = e;
  }
}

Forest::Forest(const Graph& graph) : order(graph.sites), parent_edge(graph.sites, -2) {
  const auto [starts, incident] = Adjacency(graph);
  Index visited = 0, found = 0;
  for (Site root = 0; root < graph.sites; ++root) {
    if (parent_edge[root] != -2) continue;
    bounds.push_back(found);
    parent_edge[order[found++] = root] = -1;
    while (visited < found) {
      const Site site = order[visited++];
      for (Index k = starts[site]; k < starts[site + 1]; ++k) {
        const Site other = graph.other_end(incident[k], site);
        if (parent_edge[other] == -2) parent_edge[order[found++] = other] = incident[k];
      }
    }
  }
  bounds.push_back(found);
}

GraphSettings::GraphSettings(ProblemSettings& settings)
    : base(settings.manifold("base")),
      shape(settings.shape("grid")),
      sites(product(shape)),
      has_pairs(settings.given("edges")),
      is_uneven(settings.flag("uneven")),
      pairs(has_pairs ? settings.indices("edges") : IndexArray{}),
      successors(settings.given("successors") ? settings.indices("successors") : IndexArray{}),
      dimensions(successors.data ? successors.count / sites : Index(shape.size())),
      edge_weights(settings.optional_numbers(
          "edge_weights", {has_pairs ? pairs.count / 2 : dimensions * (is_uneven ? sites : 1)})) {}

Graph GraphSettings::build() const {
  struct Axis {
    Index number, length, stride, position;
  };
  Graph graph{sites};
  graph.is_uneven = is_uneven;
  std::vector<Axis> axes;  // the last first
  Index count = pairs.count / 2;
  for (Index a = has_pairs ? 0 : dimensions, stride = 1; a-- > 0;) {
    const Index length = is_full_grid() ? shape[std::size_t(a)] : 1;
    Index own = sites - sites / length;
    for (Index i = 0; i < sites && successors.data; ++i) own += successors.data[a * sites + i] >= 0;
    if (own > 0) axes.push_back({a, length, stride, 0});
    count += own, stride *= length;
  }
  graph.axes = Index(axes.size());
  graph.ends = Buffer<Graph::Edge>(count);
  graph.weights = Vector(edge_weights ? count : 0);
  const auto add = [&](Index tail, Index head, Index rank, Index weight) {
    if (edge_weights) graph.weights[graph.edges] = edge_weights->data[weight];
    graph.ends[graph.edges++] = {Site(tail), Site(head), Site(rank)};
  };
  const Buffer<Site> leaving(has_pairs ? sites : 0, 0);
  for (Index e = 0; e < pairs.count / 2; ++e)
    add(pairs.data[2 * e], pairs.data[2 * e + 1], leaving[pairs.data[2 * e]]++, e);
  for (Index site = 0; site < sites; ++site) {
    Index rank = graph.axes;
    for (const Axis& axis : axes) {
      const Index entry = axis.number * sites + site;
      const Index head = successors.data                   ? successors.data[entry]
                         : axis.position + 1 < axis.length ? site + axis.stride
                                                           : -1;
      if (--rank; head >= 0) add(site, head, rank, is_uneven ? entry : axis.number);
    }
    for (std::size_t k = 0; k < axes.size() && ++axes[k].position == axes[k].length; ++k)
      axes[k].position = 0;
  }
  return graph;
}

std::vector<std::vector<Index>> GraphSettings::edges_by_color(const Graph& graph) const {
  std::vector<std::vector<Index>> colors(is_full_grid() ? std::size_t(2 * graph.axes) : 0);
  std::vector<Index> left(std::size_t(graph.edges));
  std::iota(left.begin(), left.end(), 0);
  if (is_full_grid()) {
    Shape lengths = shape;
    lengths.erase(std::remove(lengths.begin(), lengths.end(), 1), lengths.end());
    for (const Index e : left) {
      const auto [tail, head, axis] = graph.ends[e];
      const Index parity = tail / (head - tail) % lengths[std::size_t(axis)] % 2;
      colors[std::size_t(2 * (graph.axes - 1 - axis) + parity)].push_back(e);
    }
    return colors;
  }
  for (const Buffer<Index> last_color(sites, -1); !left.empty();) {
    checkpoint();
    const Index color = Index(colors.size());
    std::vector<Index>&chosen = colors.emplace_back(), rest;
    for (const Index e : left) {
      const auto [tail, head, rank] = graph.ends[e];
      const bool is_free = last_color[tail] < color && last_color[head] < color;
      if (is_free) last_color[tail] = last_color[head] = color;
      (is_free ? chosen : rest).push_back(e);
    }
    left = std::move(rest);
  }
  return colors;
}

SampleSettings::SampleSettings(ProblemSettings& settings, bool check_samples)
    : GraphSettings(settings),
      weights(settings.optional_numbers("weights", shape)),
      data(&settings.points("data", shape,
                            {"base", weights ? "weights" : nullptr, false, check_samples})) {
  if (weights && weights->batch != data->batch)
    throw std::invalid_argument("weights do not match data");
}

}  // namespace rprox
