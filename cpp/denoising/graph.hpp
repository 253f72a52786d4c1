#pragma once

// The samples that total variation joins: a grid, or any list of edges.

#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"
#include "terms/term.hpp"

namespace rprox {

using Site = std::int32_t;  // a point has fewer than 2^31 entries

// Which sites are neighbours. The solvers take their differences from a Stencil of it.
struct Graph {
  struct Edge {
    Site tail, head;
    Site rank;  // its axis on a grid, and otherwise its number among those that leave its tail
  };

  double weight(Index edge) const { return weights ? weights[edge] : 1; }
  Site other_end(Index edge, Site site) const {
    return ends[edge].tail == site ? ends[edge].head : ends[edge].tail;
  }
  Buffer<Site> degrees() const;

  Index sites, edges = 0;
  Index axes = 0;          // of a grid, without those that have no edge
  bool is_uneven = false;  // the weights vary along an axis
  Buffer<Edge> ends = {};
  Vector weights = {};  // may be empty; on a grid, one over the spacing
};

// The edges at site i, in either direction, are edges[starts[i]] to edges[starts[i + 1] - 1].
struct Adjacency {
  explicit Adjacency(const Graph& graph);

  Buffer<Index> starts, edges;
};

// Union-find, in which a parent is never greater than its child.
struct DisjointSets {
  Site find(Site site) const {
    while (parents[site] != site) site = parents[site] = parents[parents[site]];
    return site;
  }
  void join(Site a, Site b) const {
    a = find(a), b = find(b);
    parents[std::max(a, b)] = std::min(a, b);
  }

  Site* parents;
};

// Breadth-first search trees. Each site comes after its parent, and each component is one range.
struct Forest {
  explicit Forest(const Graph& graph);

  Buffer<Site> order;
  Buffer<Index> parent_edge;  // by site; -1 at a root
  std::vector<Index> bounds;  // of the components in `order`
};

// The settings "base" and "grid", and "edges" or "successors" if the grid is not all there is to
// say. The latter has, for each axis, the next site of each site or -1. "edge_weights" has one for
// each edge or each axis, or with "uneven" for each axis and site.
struct GraphSettings {
  explicit GraphSettings(ProblemSettings& settings);

  bool is_full_grid() const { return !has_pairs && !successors.data; }
  Graph build() const;
  // Edges of one colour share no site. On a grid, those are the even or the odd ones of an axis.
  std::vector<std::vector<Index>> edges_by_color(const Graph& graph) const;

  ManifoldPointer base;
  Shape shape;
  Index sites;
  bool has_pairs, is_uneven;
  IndexArray pairs, successors;
  Index dimensions;                  // of the grid
  const BatchedArray* edge_weights;  // may be null
};

// Noisy samples. Those of weight zero are missing, and their values are never read.
struct Samples {
  double weight(Index site) const { return weights ? weights[site] : 1; }

  const double* values;
  const double* weights;  // may be null
};

// Adds the settings "data" and "weights".
struct SampleSettings : GraphSettings {
  SampleSettings(ProblemSettings& settings, bool check_samples);

  Samples samples(Index problem) const {
    return {data->at(problem), weights ? weights->at(problem) : nullptr};
  }

  const BatchedArray *weights, *data;
};

}  // namespace rprox
