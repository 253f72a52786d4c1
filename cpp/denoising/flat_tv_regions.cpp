// The flux of a scalar edge is constant while its ends stay apart, so such edges cut the problem
// into regions. Small ones converge in a few steps, and each fits the cache and a thread.

#include "denoising/flat_tv.hpp"

namespace rprox {
namespace {

constexpr Index kGroupSites = 400;     // small regions are solved together, up to this size
constexpr Index kSharedSites = 20000;  // a larger region has all threads to itself
constexpr double kRegionShare = 0.3;   // of the largest violation, that the mean one may be

// Unsolved regions, in groups.
class Groups {
 public:
  Groups(const FlatTv& whole, double enough, double margin)
      : whole_(whole),
        graph_(whole.graph),
        group_(graph_.sites),
        place_(graph_.sites),
        sites_(graph_.sites) {
    const Buffer<Site> parents(graph_.sites), sizes(graph_.sites);
    const Buffer<bool> unsolved(graph_.sites);
    const DisjointSets regions{parents};
    const auto is_loose = [&](Index e) {
      const double flux = whole.fluxes[e];
      return int(std::abs(flux) < whole.alpha * graph_.weight(e)) |
             int(flux * whole.logs[e] < margin * std::abs(flux));
    };
    graph_.for_chunks(20, [&](Index chunk, Index first, Index count) {
      for (Index i = first; i < first + count; ++i) {
        parents[i] = Site(i);
        sizes[i] = 0;
        unsolved[i] = std::abs(whole.moves[i] = whole.forces[i] * whole.mobilities[i]) > enough;
      }
      // Listed first, since which edges are loose cannot be predicted.
      const Index begin = graph_.first_edge[chunk], end = graph_.first_edge[chunk + 1];
      const Buffer<Graph::Edge> loose(end - begin);
      Index listed = 0;
      for (Index e = begin; e < end; ++e) {
        const auto [tail, head] = graph_.ends[e];
        const double log = whole.logs[e], bound = whole.alpha * graph_.weight(e);
        unsolved[tail] |= (std::abs(log) > enough) & (whole.fluxes[e] != std::copysign(bound, log));
        loose[listed] = {tail, head};
        listed += is_loose(e) & int(head >= first) & int(head < first + count);
      }
      for (Index k = 0; k < listed; ++k) regions.join(loose[k].tail, loose[k].head);
    });
    for (Index k = 0; k < graph_.first_arrival[graph_.chunks.count]; ++k) {
      const Index e = graph_.arrivals[k].edge;
      if (is_loose(e)) regions.join(graph_.ends[e].tail, graph_.ends[e].head);
    }
    for (Index i = 0; i < graph_.sites; ++i) {
      const Site root = parents[i] = parents[parents[i]];
      ++sizes[root];
      unsolved[root] |= unsolved[i];
    }
    // A root comes before the rest of its region.
    std::vector<Site> filled;
    Site open = -1;
    for (Index i = 0; i < graph_.sites; ++i) {
      if (parents[i] == i) {
        group_[i] = -1;
        if (!unsolved[i] || sizes[i] == 1) continue;
        const bool alone = sizes[i] >= kGroupSites;
        if (alone || open < 0 || bounds[std::size_t(open) + 1] >= kGroupSites) {
          group_[i] = Site(filled.size());
          if (!alone) open = group_[i];
          filled.push_back(0);
          bounds.push_back(0);
        } else {
          group_[i] = open;
        }
        bounds[std::size_t(group_[i]) + 1] += sizes[i];
      }
      const Site group = group_[i] = group_[parents[i]];
      if (group >= 0) place_[i] = filled[std::size_t(group)]++;
    }
    for (std::size_t g = 1; g < bounds.size(); ++g) bounds[g] += bounds[g - 1];
    graph_.for_chunks(2, [&](Index, Index first, Index count) {
      for (Index i = first; i < first + count; ++i) {
        if (group_[i] >= 0) sites_[bounds[std::size_t(group_[i])] + place_[i]] = Site(i);
      }
    });
  }

  Index size(Index group) const {
    return bounds[std::size_t(group) + 1] - bounds[std::size_t(group)];
  }

  // Copies a group into a problem of its own, and its solution back.
  void solve(Index group, const Index* starts, Index most, double ratio, double enough) const {
    const Index count = size(group);
    const Site* sites = sites_ + bounds[std::size_t(group)];
    Index room = 0, edges = 0;
    for (Index i = 0; i < count; ++i) room += starts[sites[i] + 1] - starts[sites[i]];
    Buffer<Graph::Edge> ends(room);
    const Buffer<Index> origins(room);
    const Vector forces(count), mobilities(count), moves(count);
    for (Site i = 0; i < count; ++i) {
      forces[i] = whole_.forces[sites[i]];
      mobilities[i] = whole_.mobilities[sites[i]];
      for (Index e = starts[sites[i]]; e < starts[sites[i] + 1]; ++e) {
        const Site head = graph_.ends[e].head;
        if (group_[head] != group) continue;
        ends[edges] = {i, place_[head]};
        origins[edges++] = e;
      }
    }
    const auto pick = [&](const double* from) {
      Vector picked(from ? edges + 1 : 0, 0.0);
      for (Index e = 0; from && e < edges; ++e) picked[e] = from[origins[e]];
      return picked;
    };
    const Graph graph(count, edges, std::move(ends), pick(graph_.weights),
                      count > kSharedSites ? 8 : 0);
    const Vector logs = pick(whole_.logs), fluxes = pick(whole_.fluxes),
                 extrapolated = pick(whole_.fluxes);
    double age = 0;
    FlatTv{graph,  Incidence(graph), 1,     whole_.alpha, logs, mobilities, forces,
           fluxes, extrapolated,     moves, age}
        .solve(most, ratio, enough);
    for (Index e = 0; e < edges; ++e) whole_.fluxes[origins[e]] = fluxes[e];
    for (Index i = 0; i < count; ++i) whole_.moves[sites[i]] = moves[i];
  }

  std::vector<Index> bounds{0};  // of the groups in `sites_`

 private:
  const FlatTv& whole_;
  const Graph& graph_;
  const Buffer<Site> group_, place_, sites_;  // the group is -1 for a site that is solved
};

}  // namespace

void FlatTv::solve_regions(Index most, double ratio, double enough, double margin) {
  const Groups groups(*this, enough, margin);
  const Buffer<Index> starts = graph.edge_starts();
  const Index count = Index(groups.bounds.size()) - 1;
  const auto solve_group = [&](Index g) {
    groups.solve(g, starts, most, ratio, kRegionShare * enough);
  };
  for (Index g = 0; g < count; ++g) {
    if (groups.size(g) > kSharedSites) solve_group(g);
  }
  parallel_for(count, 200 * double(groups.bounds.back()), [&](Index g) {
    if (groups.size(g) <= kSharedSites) solve_group(g);
  });
}

}  // namespace rprox
