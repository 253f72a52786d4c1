// Lagrange duality, after Rosen, Carlone, Bandeira and Leonard. The multipliers of R^T R = I at a
// node are a symmetric matrix L. If Q - diag(L) + s I is positive definite, with s on the entries
// of the rotations only, then no point has squared errors below the sum of tr(L) - s d over the
// nodes.

#include "graphs/pose_graph.hpp"

namespace rprox {
namespace {

constexpr struct {
  double gap = 1e-5;      // of the cost
  double roundings = 64;  // of a diagonal entry, that the factorisation may need
} kCertificate;

}  // namespace

bool is_certified(const PoseGraph& graph, const double* x) {
  const Index d = graph.d, n = graph.side, size = n * n;
  // Q times the rows, from the errors, which keep the digits that Q would cancel. An edge from a
  // node to itself costs a constant, and is left out.
  const Vector pulls(graph.nodes * size, 0.0);
  GraphMatrix matrix(graph);
  double squares = 0;
  for (Index edge = 0; edge < graph.edges; ++edge) {
    if (!graph.ties(edge)) continue;
    const double* m = graph.measured(edge);
    matrix.add_edge(edge, m);
    for (Index a = 0; a < d; ++a) {
      const Index from = graph.from(edge) * size + a * n, to = graph.to(edge) * size + a * n;
      for (Index j = 0; j < n; ++j) {
        double error = x[to + j];
        for (Index k = n - 1; k >= 0; --k) error -= x[from + k] * m[k * n + j];
        const double pull = graph.weight(edge, j) * error;
        squares += pull * error;
        pulls[to + j] += pull;
        for (Index k = 0; k < n; ++k) pulls[from + k] -= pull * m[k * n + j];
      }
    }
  }
  double traces = 0, rounding = 0;
  for (Index node = 0; node < graph.nodes; ++node) {
    const double *pull = pulls + node * size, *own = x + node * size;
    for (Index i = 0; i < d; ++i) {
      const double lift = kCertificate.roundings * kEpsilon * matrix.at(node, i, i);
      rounding += lift;
      matrix.at(node, i, i) += lift;
      for (Index j = 0; j <= i; ++j) {
        double multiplier = 0;
        for (Index a = 0; a < d; ++a)
          multiplier += 0.5 * (pull[a * n + i] * own[a * n + j] + pull[a * n + j] * own[a * n + i]);
        matrix.at(node, i, j) -= multiplier;
        if (i == j) traces += multiplier;
      }
    }
  }
  if (squares <= rounding) return true;
  const double shift = (kCertificate.gap * squares - (squares - traces)) / double(d * graph.nodes);
  for (Index node = 0; node < graph.nodes; ++node) {
    for (Index i = 0; i < d; ++i) matrix.at(node, i, i) += shift;
  }
  if (graph.has_positions()) matrix.pin(d);
  return matrix.factorise();
}

}  // namespace rprox
