#pragma once

// The samples that total variation joins: a grid, or any list of edges.

#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"
#include "terms/term.hpp"

namespace rprox {

using Site = std::int32_t;  // a point has fewer than 2^31 entries

// Edges are ordered by their tails. A chunk of sites owns the edges that start in it, and is told
// of those that cross into it, so that sums over edges are parallel and yet in a fixed order.
class Graph {
 public:
  struct Edge {
    Site tail, head;
  };
  struct Arrival {
    Index edge, crossing;  // its number among all edges, and among those that cross
  };

  // `edge_weights` may be empty. `site_cost` steers the size of the chunks.
  Graph(Index site_count, Index edge_count, Buffer<Edge> ordered, Vector edge_weights,
        double site_cost);

  double weight(Index edge) const { return weights ? weights[edge] : 1; }
  Site other_end(Index edge, Site site) const {
    return ends[edge].tail == site ? ends[edge].head : ends[edge].tail;
  }

  // Calls body(chunk, first site, sites) in parallel, for work of `cost` per site.
  template <class Body>
  void for_chunks(double cost, const Body& body) const {
    Chunks priced = chunks;
    priced.cost = cost * double(sites);
    priced.run(body);
  }

  // The same in batches that suit the operations of a manifold.
  template <class Body>
  void for_batches(const Manifold& base, const Body& body) const {
    for_chunks(base.cost, [&](Index chunk, Index first, Index count) {
      in_batches(base, first, first + count, [&](Index at, Index used) { body(chunk, at, used); });
    });
  }

  // body(chunk, first edge, count, tails, heads, at_tails, at_heads) gives `width` numbers for
  // each end of a batch of edges. They are added to the sums of the sites.
  template <class Body>
  void add_at_ends(const Manifold& base, Index width, double* sums, const Body& body) const {
    const Vector crossed(first_crossing[chunks.count] * width);
    const double cost = base.cost * double(edges) / double(sites);
    for_chunks(cost, [&](Index chunk, Index first, Index count) {
      double* outgoing = crossed + first_crossing[chunk] * width;
      in_batches(base, first_edge[chunk], first_edge[chunk + 1], [&](Index at, Index used) {
        const Buffer<Index> tails(used), heads(used);
        const Vector at_tails(used * width), at_heads(used * width);
        for (Index k = 0; k < used; ++k) tails[k] = ends[at + k].tail, heads[k] = ends[at + k].head;
        body(chunk, at, used, tails.data(), heads.data(), at_tails.data(), at_heads.data());
        for (Index k = 0; k < used; ++k) {
          const bool own = heads[k] >= first && heads[k] < first + count;
          for (Index i = 0; i < width; ++i) {
            sums[tails[k] * width + i] += at_tails[k * width + i];
            own ? sums[heads[k] * width + i] += at_heads[k * width + i]
                : * outgoing++ = at_heads[k * width + i];
          }
        }
      });
    });
    for_chunks(0.1 * double(width), [&](Index chunk, Index, Index) {
      for (Index k = first_arrival[chunk]; k < first_arrival[chunk + 1]; ++k) {
        add_scaled<double>(width, 1, crossed + arrivals[k].crossing * width,
                           sums + ends[arrivals[k].edge].head * width);
      }
    });
  }

  Buffer<Site> degrees() const;
  // The edges of site i start at entry i, and end at the next.
  Buffer<Index> edge_starts() const;

  Index sites, edges;
  Buffer<Edge> ends;
  Vector weights;
  Chunks chunks;  // of whole Lanes of sites, unless the sites are large
  Buffer<Index> first_edge, first_crossing, first_arrival;  // by chunk, and one more
  Buffer<Arrival> arrivals;

 private:
  template <class Body>
  static void in_batches(const Manifold& base, Index begin, Index end, const Body& body) {
    const Index batch = base.group * std::clamp<Index>(1024 / (base.group * base.size), 1, 64);
    for (Index at = begin; at < end; at += batch) {
      checkpoint();
      body(at, std::min(batch, end - at));
    }
  }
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

// The settings "base", "grid", "edges" and "edge_weights". Without edges, the weights are by axis.
struct GraphSettings {
  explicit GraphSettings(ProblemSettings& settings);

  Graph build() const;
  // Edges of one colour share no site. On a grid, those are the even or the odd ones of an axis.
  std::vector<std::vector<Index>> edges_by_color(const Graph& graph) const;

  ManifoldPointer base;
  Shape shape;
  Index sites;
  bool is_grid;
  IndexArray pairs;
  const BatchedArray* edge_weights;  // may be null
};

// Noisy samples. Those of weight zero are missing, and their values are never read.
struct Samples {
  double weight(Index site) const { return weights ? weights[site] : 1; }

  // Calls body(count, sites) on the sites of a range that have a sample.
  template <class Body>
  void for_present(Index first, Index count, const Body& body) const {
    const Buffer<Index> present(count);
    Index used = 0;
    for (Index site = first; site < first + count; ++site) {
      if (weight(site) > 0) present[used++] = site;
    }
    if (used > 0) body(used, present.data());
  }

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
