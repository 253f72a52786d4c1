// Without the coupling of positions to rotations, Q falls into the two systems of the start. One
// factorisation serves both.

#include "graphs/pose_graph.hpp"

namespace rprox {

void write_linear_start(const Manifold& manifold, const PoseGraph& graph, double* x) {
  const Index d = graph.d, n = graph.side, size = n * n;
  GraphMatrix matrix(graph);
  for (Index edge = 0; edge < graph.edges; ++edge) {
    double turn[PoseGraph::kMostSide * PoseGraph::kMostSide];
    copy(size, graph.measured(edge), turn);
    for (Index i = 0; graph.has_positions() && i < d; ++i) turn[i * n + d] = 0;
    if (graph.ties(edge)) matrix.add_edge(edge, turn);
  }
  double pins[PoseGraph::kMostSide];
  for (Index i = 0; i < n; ++i) pins[i] = matrix.pin(i);
  if (!matrix.factorise()) return void(std::fill_n(x, graph.nodes * size, kNaN));

  const Vector row(graph.nodes * n), loose(graph.nodes * size, 0.0);
  for (Index a = 0; a < d; ++a) {
    zero<double>(graph.nodes * n, row);
    row[a] = pins[a];
    matrix.solve(row);
    for (Index node = 0; node < graph.nodes; ++node)
      copy<double>(n, row + node * n, loose + node * size + a * n);
  }
  // Where the measurements cancel, nothing is left to project.
  for (double* own = loose; own < loose + graph.nodes * size; own += size) {
    for (Index a = 0; a < d; ++a) own[a * (n + 1)] += 1e-100;
  }
  manifold.project(graph.nodes, {loose, size}, x);

  for (Index a = 0; graph.has_positions() && a < d; ++a) {
    zero<double>(graph.nodes * n, row);
    for (Index edge = 0; edge < graph.edges; ++edge) {
      double step = 0;
      for (Index k = 0; k < d && graph.ties(edge); ++k)
        step += x[graph.from(edge) * size + a * n + k] * graph.measured(edge)[k * n + d];
      row[graph.to(edge) * n + d] += graph.weight(edge, d) * step;
      row[graph.from(edge) * n + d] -= graph.weight(edge, d) * step;
    }
    matrix.solve(row);
    for (Index node = 0; node < graph.nodes; ++node) x[node * size + a * n + d] = row[node * n + d];
  }
}

}  // namespace rprox
