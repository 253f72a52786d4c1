#include "denoising/graph.hpp"

#include <numeric>

namespace rprox {
namespace {

// Turns counts, stored one place to the right, into the starts of their ranges.
void accumulate_counts(Index ranges, Index* counts) {
  std::partial_sum(counts, counts + ranges + 1, counts);
}

struct GridAxis {
  Index length, stride;
  double weight;
};

// Those longer than 1, the last first.
std::vector<GridAxis> grid_axes(const GraphSettings& settings) {
  std::vector<GridAxis> axes;
  if (!settings.is_grid) return axes;
  Index stride = 1;
  for (std::size_t k = settings.shape.size(); k-- > 0; stride *= settings.shape[k]) {
    const double weight = settings.edge_weights ? settings.edge_weights->data[k] : 1;
    if (settings.shape[k] > 1) axes.push_back({settings.shape[k], stride, weight});
  }
  return axes;
}

}  // namespace

Graph::Graph(Index site_count, Index edge_count, Buffer<Edge> ordered, Vector edge_weights,
             double site_cost)
    : sites(site_count),
      edges(edge_count),
      ends(std::move(ordered)),
      weights(std::move(edge_weights)),
      chunks(sites, site_cost / 4, site_cost > 1e5 ? 1 : 8, 16),
      first_edge(chunks.count + 1, 0),
      first_crossing(chunks.count + 1, 0),
      first_arrival(chunks.count + 1, 0) {
  std::vector<std::vector<Index>> crossing(std::size_t(chunks.count));
  for_chunks(4, [&](Index chunk, Index first, Index count) {
    const auto start = [&](Index site) {
      const auto before = [site](Edge edge) { return edge.tail < site; };
      return std::partition_point(ends.data(), ends + edges, before) - ends;
    };
    const Index end = first_edge[chunk + 1] = start(first + count);
    for (Index e = start(first); e < end; ++e) {
      if (ends[e].head < first || ends[e].head >= first + count)
        crossing[std::size_t(chunk)].push_back(e);
    }
    first_crossing[chunk + 1] = Index(crossing[std::size_t(chunk)].size());
  });
  accumulate_counts(chunks.count, first_crossing);
  for (const auto& list : crossing) {
    for (const Index e : list) ++first_arrival[ends[e].head / chunks.length + 1];
  }
  accumulate_counts(chunks.count, first_arrival);
  arrivals = Buffer<Arrival>(first_arrival[chunks.count]);
  std::vector<Index> next(first_arrival.data(), first_arrival + chunks.count);
  Index number = 0;
  for (const auto& list : crossing) {
    for (const Index e : list)
      arrivals[next[std::size_t(ends[e].head / chunks.length)]++] = {e, number++};
  }
}

Buffer<Site> Graph::degrees() const {
  Buffer<Site> counts(sites, 0);
  for (Index e = 0; e < edges; ++e) ++counts[ends[e].tail], ++counts[ends[e].head];
  return counts;
}

Buffer<Index> Graph::edge_starts() const {
  Buffer<Index> starts(sites + 1);
  starts[sites] = edges;
  for_chunks(4, [&](Index chunk, Index first, Index count) {
    for (Index site = first, e = first_edge[chunk]; site < first + count; ++site) {
      starts[site] = e;
      while (e < edges && ends[e].tail == site) ++e;
    }
  });
  return starts;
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
      is_grid(!settings.given("edges")),
      pairs(is_grid ? IndexArray{} : settings.indices("edges")),
      edge_weights(settings.optional_numbers("edge_weights",
                                             {is_grid ? Index(shape.size()) : pairs.count / 2})) {}

Graph GraphSettings::build() const {
  const std::vector<GridAxis> axes = grid_axes(*this);
  Index count = pairs.count / 2;
  for (const GridAxis& axis : axes) count += sites - sites / axis.length;
  Buffer<Graph::Edge> ends(count);
  Vector weights(edge_weights ? count : 0);
  const auto place = [&](Index e, Index tail, Index head, double weight) {
    ends[e] = {Site(tail), Site(head)};
    if (edge_weights) weights[e] = weight;
  };
  if (is_grid) {
    Shape position(axes.size());
    for (Index site = 0, e = 0; site < sites; ++site) {
      for (std::size_t k = 0; k < axes.size(); ++k) {
        if (position[k] + 1 < axes[k].length)
          place(e++, site, site + axes[k].stride, axes[k].weight);
      }
      for (std::size_t k = 0; k < axes.size() && ++position[k] == axes[k].length; ++k)
        position[k] = 0;
    }
  } else {
    const Buffer<Index> next(sites + 1, 0);
    for (Index e = 0; e < count; ++e) ++next[pairs.data[2 * e] + 1];
    accumulate_counts(sites, next);
    for (Index e = 0; e < count; ++e) {
      const Index* pair = pairs.data + 2 * e;
      place(next[pair[0]]++, pair[0], pair[1], edge_weights ? edge_weights->data[e] : 1);
    }
  }
  return {sites, count, std::move(ends), std::move(weights), base->cost};
}

std::vector<std::vector<Index>> GraphSettings::edges_by_color(const Graph& graph) const {
  const std::vector<GridAxis> axes = grid_axes(*this);
  std::vector<std::vector<Index>> colors(2 * axes.size());
  std::vector<Index> left(std::size_t(graph.edges));
  std::iota(left.begin(), left.end(), 0);
  if (is_grid) {
    for (const Index e : left) {
      const auto [tail, head] = graph.ends[e];
      std::size_t k = 0;
      while (axes[k].stride != head - tail) ++k;
      colors[2 * k + std::size_t(tail / axes[k].stride % axes[k].length % 2)].push_back(e);
    }
    return colors;
  }
  for (const Buffer<Index> last_color(sites, -1); !left.empty();) {
    checkpoint();
    const Index color = Index(colors.size());
    std::vector<Index>&chosen = colors.emplace_back(), rest;
    for (const Index e : left) {
      const auto [tail, head] = graph.ends[e];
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
