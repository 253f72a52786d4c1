#pragma once

// Rotations or poses x, of which edges (i, j) measure x_j = x_i m. Take one row p of the first d
// rows of each x. The squared errors of the edges are the sums over those rows of |p_j - p_i m|^2,
// with the weights kappa / 2 on the d entries of a rotation and tau on that of a position. That is
// a quadratic form Q in the rows.

#include "linalg/sparse_cholesky.hpp"
#include "manifolds/manifold.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

struct PoseGraph {
  static constexpr Index kMostSide = 4;

  bool has_positions() const { return side > d; }
  Index from(Index edge) const { return ends[2 * edge]; }
  Index to(Index edge) const { return ends[2 * edge + 1]; }
  const double* measured(Index edge) const { return relative + edge * side * side; }
  double weight(Index edge, Index entry) const {
    return entry < d ? 0.5 * weights[2 * edge] : weights[2 * edge + 1];
  }
  // Whether it ties two nodes together.
  bool ties(Index edge) const {
    return from(edge) != to(edge) && weight(edge, 0) + weight(edge, side - 1) > 0;
  }

  Index nodes, edges;
  Index d, side;  // of space, and of the matrices
  const Index* ends;
  const double *relative, *weights;  // the latter are kappa and tau for each edge
};

// A symmetric matrix with the blocks of Q, over one row of all nodes.
class GraphMatrix {
 public:
  explicit GraphMatrix(const PoseGraph& graph);

  // Adds the form of an edge between different nodes, with this matrix for its measurement.
  void add_edge(Index edge, const double* m);
  // The entry (i, j) of the block of a node.
  double& at(Index node, Index i, Index j) {
    return entries_[cholesky_.place(node * graph_.side + i, node * graph_.side + j)];
  }
  // Holds an entry of the first node as if it were no unknown. Returns the new diagonal entry.
  double pin(Index i);

  bool factorise() { return cholesky_.factorise(entries_, nullptr, factor_); }
  void solve(double* x) const { cholesky_.solve(factor_, x); }

 private:
  const PoseGraph& graph_;
  const SparseCholesky cholesky_;
  const Vector entries_, factor_;
};

// For each node, the least node that the edges with `is_used` join it to.
void label_components(Index nodes, Index edges, const Index* ends, const bool* is_used, Index* out);

// Solves for the rotations as if they were any matrices, projects them, and then solves for the
// positions. The first node is the identity.
void write_linear_start(const Manifold& manifold, const PoseGraph& graph, double* x);

// Whether no point has squared errors that are smaller by more than a share of 1e-5 and their
// rounding.
bool is_certified(const PoseGraph& graph, const double* x);

}  // namespace rprox
