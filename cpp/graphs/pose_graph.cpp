#include "graphs/pose_graph.hpp"

#include <numeric>

namespace rprox {
namespace {

SparseCholesky analyse_graph(const PoseGraph& graph) {
  std::vector<std::pair<Place, Place>> pairs;
  for (Index edge = 0; edge < graph.edges; ++edge) {
    if (graph.ties(edge)) pairs.emplace_back(graph.from(edge), graph.to(edge));
  }
  SparseCholesky found(symmetric_pattern(graph.nodes, pairs),
                       std::vector<Place>(std::size_t(graph.nodes), Place(graph.side)), 2e9);
  if (!found.fits) throw TooLarge{};
  return found;
}

}  // namespace

GraphMatrix::GraphMatrix(const PoseGraph& graph)
    : graph_(graph),
      cholesky_(analyse_graph(graph)),
      entries_(cholesky_.matrix_entries, 0.0),
      factor_(cholesky_.factor_entries) {}

void GraphMatrix::add_edge(Index edge, const double* m) {
  const Index n = graph_.side, from = graph_.from(edge), to = graph_.to(edge);
  for (Index i = 0; i < n; ++i) {
    at(to, i, i) += graph_.weight(edge, i);
    for (Index j = 0; j < n; ++j) {
      entries_[cholesky_.place(from * n + i, to * n + j)] -= m[i * n + j] * graph_.weight(edge, j);
      double sum = 0;
      for (Index k = 0; k < n; ++k) sum += m[i * n + k] * graph_.weight(edge, k) * m[j * n + k];
      if (j <= i) at(from, i, j) += sum;
    }
  }
}

double GraphMatrix::pin(Index i) {
  double& entry = at(0, i, i);
  return entry = (entry > 0 ? entry : 1) / (kEpsilon * kEpsilon);
}

void label_components(Index nodes, Index edges, const Index* ends, const bool* is_used,
                      Index* out) {
  std::iota(out, out + nodes, 0);
  const auto least = [&](Index node) {
    while (out[node] != node) node = out[node] = out[out[node]];
    return node;
  };
  for (Index edge = 0; edge < edges; ++edge) {
    const Index a = least(ends[2 * edge]), b = least(ends[2 * edge + 1]);
    if (is_used[edge]) out[std::max(a, b)] = std::min(a, b);
  }
  for (Index node = 0; node < nodes; ++node) out[node] = least(node);
}

}  // namespace rprox
