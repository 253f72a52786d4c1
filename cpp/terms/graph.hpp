#pragma once

#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"
#include "terms/term.hpp"

namespace rprox {

// Samples of one manifold on a row-major grid. An edge joins a site to the next along an axis.
struct Grid {
  struct Axis {
    Index length, stride;
  };

  Grid(const Manifold& manifold, const std::vector<Index>& shape) : base(manifold) {
    for (auto length = shape.rbegin(); length != shape.rend(); ++length) {
      if (*length > 1) axes.push_back({*length, sites});
      sites *= *length;
    }
  }

  // Chunks of sites, long enough to keep the lanes full when some sites have no edge.
  Chunks chunks() const { return Chunks(sites, base.cost, base.group > 1 ? 4 * base.group : 1); }

  // Calls body(chunk, count, tails) in parallel on the edges of an axis, given by the sites they
  // start from. With a parity of 0 or 1, only on the even or odd edges, which share no site.
  template <class Body>
  void for_edges(const Axis& axis, int parity, const Body& body) const {
    chunks().run([&](Index chunk, Index first, Index count) {
      const Buffer<Index> tails(count);
      Index used = 0, position = first / axis.stride % axis.length, offset = first % axis.stride;
      for (Index site = first; site < first + count; ++site) {
        if (position + 1 < axis.length && (parity < 0 || position % 2 == parity))
          tails[used++] = site;
        if (++offset == axis.stride) {
          offset = 0;
          if (++position == axis.length) position = 0;
        }
      }
      if (used > 0) body(chunk, used, tails.data());
    });
  }

  Items tails(const double* x, const Index* sites_used) const { return {x, base.size, sites_used}; }
  Items heads(const double* x, const Axis& axis, const Index* sites_used) const {
    return {x + axis.stride * base.size, base.size, sites_used};
  }

  const Manifold& base;
  std::vector<Axis> axes;  // those longer than 1
  Index sites = 1;
};

// Noisy samples. Those of weight zero are missing, and their values are never read.
struct GridData {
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

// The settings "base", "grid", "data" and "weights" of a denoising problem.
struct GridSettings {
  GridSettings(ProblemSettings& settings, bool check_samples);

  Grid grid() const { return {*base, shape}; }
  GridData samples(Index problem) const {
    return {data->at(problem), weights ? weights->at(problem) : nullptr};
  }

  ManifoldPointer base;
  Shape shape;
  const BatchedArray *weights, *data;
};

}  // namespace rprox
