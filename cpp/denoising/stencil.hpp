#pragma once

// A sum of norms of combinations of logs, each taken at one site. A link leads from a site to a
// neighbour or to its sample. A difference is a multiple of up to three of the links' logs, and a
// group of consecutive differences shares one norm.
//
// The sites of a block follow one pattern, with the coefficient 0 where a difference is absent. So
// links and differences come in rows, with one entry for each site of the block.

#include <numeric>

#include "denoising/graph.hpp"

namespace rprox {

// What holds the sites beside the differences: half their squared distances to samples, those
// distances, or any smooth term.
enum class Fidelity { squared, distance, term };

struct TvModel {
  bool has_single_differences() const { return beta == 0 && !isotropic; }
  bool is_plain() const { return has_single_differences() && fidelity == Fidelity::squared; }

  double alpha, beta = 0;
  bool isotropic = false;
  Fidelity fidelity = Fidelity::squared;
};

class Stencil {
 public:
  static constexpr Index kBlock = 16;

  struct Difference {
    // Of the log along links[k]. Uneven steps skew a second difference toward the shorter one.
    double factor(Index k, double skew) const {
      return k == 2 ? -1 : count == 2 ? 1 + (k == 0 ? skew : -skew) : 1;
    }

    Index count, links[3];
    bool ends_group;
  };
  // Where the entries of a row are consecutive, the first one would be this. Otherwise it is -1.
  struct Run {
    Site head, target;
  };
  struct Block {
    Index first_site, sites, first_link, links, first_difference, differences;
  };

  // All coefficients are multiplied by `scale`. `site_cost` steers the size of the chunks.
  Stencil(const TvModel& model, const Graph& graph, Samples data, double scale, double site_cost);

  Block block(Index b) const {
    return {b * kBlock,           std::min(kBlock, sites - b * kBlock),
            first_link_[b],       first_link_[b + 1] - first_link_[b],
            first_difference_[b], first_difference_[b + 1] - first_difference_[b]};
  }
  // The difference after the group that starts with `first`.
  Index group_end(const Block& block, Index first) const {
    while (first + 1 < block.differences && !pattern[std::size_t(first)].ends_group) ++first;
    return first + 1;
  }
  // Of an edge of the graph, among the entries of all differences. It needs a positive alpha.
  Index entry_of(Graph::Edge edge) const {
    return (first_difference_[edge.tail / kBlock] + sample_links + edge.rank) * kBlock +
           edge.tail % kBlock;
  }
  bool leads_to_sample(Index link) const { return link < sample_links; }

  // Calls body(chunk, first block, end block) in parallel, for work of `cost` per site.
  template <class Body>
  void for_chunks(double cost, const Body& body) const {
    Chunks priced = chunks;
    priced.cost = cost * double(sites);
    priced.run([&](Index chunk, Index first, Index count) { body(chunk, first, first + count); });
  }

  // Of term(block), in an order that no thread count changes.
  template <class Term>
  double sum_over_blocks(double cost, const Term& term) const {
    const Vector sums(chunks.count, 0.0);
    for_chunks(cost, [&](Index chunk, Index first, Index end) {
      double sum = 0;
      for (Index b = first; b < end; ++b) sum += term(b);
      sums[chunk] = sum;
    });
    return std::accumulate(sums.data(), sums + chunks.count, 0.0);
  }

  // What a chunk adds to a site of another goes to a ghost of that site, after the real ones. This
  // moves the ghosts' sums to the sites of one chunk, in a fixed order.
  template <class Real>
  void absorb_ghosts(Index chunk, Real* sums) const {
    for (const auto& [ghost, site] : arrivals_[std::size_t(chunk)])
      sums[site] += std::exchange(sums[ghost], Real(0));
  }

  const Index sites, blocks, sample_links;
  const Chunks chunks;  // of blocks
  std::vector<Difference> pattern;
  Index link_rows, difference_rows, most_links = 0;
  Index places;          // the sites and the ghosts, in whole blocks
  Index bandwidth = 0;   // the largest difference between two sites that are linked to one
  Buffer<Site> heads;    // -1 where a link is absent; the site itself for its sample
  Buffer<Site> targets;  // the head, or its ghost
  Buffer<Run> runs;
  Vector coefficients, skews;  // the latter are empty on even grids

 private:
  void allocate(const TvModel& model, const Graph& graph);
  void add_second_differences(const Graph& graph, double factor, bool isotropic);
  Site& head(Index link, Index site) const {
    return heads[(first_link_[site / kBlock] + link) * kBlock + site % kBlock];
  }
  void place_ghosts();
  void find_runs();

  Buffer<Index> first_link_, first_difference_;
  std::vector<std::vector<std::pair<Site, Site>>> arrivals_;
};

}  // namespace rprox
