// The flat problem of numbers, by FISTA on its dual. For given fluxes, v = (pull + leaving -
// arriving) / h. A flux steps by z + v_head - v_tail over the sum of degree / h at its ends, and is
// clipped to its coefficient. The momentum restarts when it opposes the step.
//
// A flux is constant while its ends stay apart, so such edges cut the problem into regions. Small
// ones converge in a few steps, and each fits the cache and a thread.

#include "denoising/flat_solver.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index measure_every = 4, least_steps = 8;
  double momentum_delay = 3;   // Nesterov's momentum is age / (age + 3)
  Index group_sites = 400;     // small regions are solved together, up to this size
  Index shared_sites = 20000;  // a larger region has all threads to itself
  Index first_steps = 60, doublings = 6;
  double ratio = 0.01;           // by which the steps of a solve shrink
  double mean_share = 0.3;       // of the largest violation, that the mean one may be
  double margin = 10;            // typical violations, beyond which an edge stays saturated
  double shortest_edge = 1e-6;   // of the tolerance; polishing removes what is left
  double proximal_share = 0.15;  // of the stiffness that the judge gives a hole
} kDual;

// Some regions as a problem of their own. The arrays over edges end with one more that is zero.
class Patch {
 public:
  struct Edge {
    Site tail, head;
  };

  Patch(Index site_count, Index room)
      : sites(site_count),
        ends(room),
        logs(room),
        bounds(room),
        fluxes(room + 1),
        forces(sites),
        mobilities(sites),
        moves(sites) {}

  // At most `most` steps, until their root mean square, as a length, is `ratio` times the first or
  // below `enough`. Returns their number.
  Index solve(Index most, double ratio, double enough) {
    const double cost = sites > kDual.shared_sites ? 3 : 0;
    const Chunks of_sites(sites, cost, kLanes, 16), of_edges(edges, cost, kLanes, 16);
    prepare();
    const auto find_moves = [&](const double* from) {
      of_sites.run([&](Index, Index first, Index count) {
        with_net_fluxes(
            from, first, count, [&](auto read, Lane net, Index at, Index slots) RPROX_INLINE {
              store_first(moves + at, read(mobilities + first) * (read(forces + first) + net),
                          slots);
            });
      });
    };
    const Buffer<Sums> parts(of_edges.count);
    double goal = enough * enough * double(edges), age = 0;
    Index taken = 0;
    for (; taken < most; ++taken, ++age) {
      if (taken % 16 == 15) checkpoint();
      find_moves(ahead_);
      const double momentum = age / (age + kDual.momentum_delay);
      const bool measured = taken % kDual.measure_every == 0;
      of_edges.run([&](Index chunk, Index first, Index count) {
        parts[chunk] =
            measured ? step<true>(first, count, momentum) : step<false>(first, count, momentum);
      });
      if (!measured) continue;
      Sums all;
      for (Index chunk = 0; chunk < of_edges.count; ++chunk)
        all.squares += parts[chunk].squares, all.opposition += parts[chunk].opposition;
      if (all.opposition > 0) age = -1;
      if (taken == 0) goal = std::max(goal, ratio * ratio * all.squares);
      if (taken >= kDual.least_steps && !(all.squares > goal)) break;
    }
    find_moves(fluxes);
    return taken;
  }

  const Index sites;
  Index edges = 0;
  const Buffer<Edge> ends;
  const Vector logs, bounds, fluxes, forces, mobilities, moves;

 private:
  struct Sums {
    double squares = 0, opposition = 0;
  };

  // Lists the edges that leave and reach each site. A Lane of sites has equally many of each,
  // filled up with the edge after the last, so that loops over them are regular. From here on, the
  // forces are those without any flux.
  void prepare() {
    const Buffer<Site> counts(2 * sites, 0), ranks(2 * edges);
    Site *leaving = counts, *arriving = counts + sites;
    for (Index e = 0; e < edges; ++e)
      ranks[2 * e] = leaving[ends[e].tail]++, ranks[2 * e + 1] = arriving[ends[e].head]++;
    const Index rows = 2 * divide_up(sites, kLanes);
    rows_ = Buffer<Index>(rows + 1, 0);
    for (Index site = 0, row = 0; site < sites; site += kLanes, row += 2) {
      const Index end = std::min(site + kLanes, sites);
      rows_[row + 1] = rows_[row] + *std::max_element(leaving + site, leaving + end);
      rows_[row + 2] = rows_[row + 1] + *std::max_element(arriving + site, arriving + end);
    }
    table_ = Buffer<std::uint32_t>(rows_[rows] * kLanes, std::uint32_t(edges));
    steps_ = Vector(edges), ahead_ = Vector(edges + 1);
    for (Index e = 0; e < edges; ++e) {
      const auto [i, j] = ends[e];
      table_[(rows_[i / kLanes * 2] + ranks[2 * e]) * kLanes + i % kLanes] = std::uint32_t(e);
      table_[(rows_[j / kLanes * 2 + 1] + ranks[2 * e + 1]) * kLanes + j % kLanes] =
          std::uint32_t(e);
      steps_[e] = 1 / ((leaving[i] + arriving[i]) * mobilities[i] +
                       (leaving[j] + arriving[j]) * mobilities[j]);
    }
    fluxes[edges] = 0;
    copy<double>(edges + 1, fluxes, ahead_);
    with_net_fluxes(fluxes, 0, sites, [&](auto read, Lane net, Index at, Index slots) RPROX_INLINE {
      store_first(forces + at, read(forces) - net, slots);
    });
  }

  template <class Use>
  [[gnu::always_inline]] void with_net_fluxes(const double* from, Index first, Index count,
                                              const Use& use) const {
    for_lanes(count, [&](auto read, Index at, Index slots) RPROX_INLINE {
      const Index* own = rows_ + std::size_t(first + at) / kLanes * 2;
      const std::uint32_t *edge = table_ + own[0] * kLanes, *arriving = table_ + own[1] * kLanes,
                          *last = table_ + own[2] * kLanes;
      Lane net{};
      for (; edge < arriving; edge += kLanes) net += gather([&](int i) { return from[edge[i]]; });
      for (; edge < last; edge += kLanes) net -= gather([&](int i) { return from[edge[i]]; });
      use(read, net, first + at, slots);
    });
  }

  template <bool Measured>
  Sums step(Index first, Index count, double momentum) const {
    const Edge* own = ends + first;
    const double *v = moves, *z = logs + first, *sizes = steps_ + first, *limits = bounds + first;
    double *flux = fluxes + first, *ahead = ahead_ + first;
    Lane squares{}, opposition{};
    for_lanes(count, [&](auto read, Index at, Index slots) RPROX_INLINE {
      const Lane gap = gather([&](int i) RPROX_INLINE {
        return i < slots ? v[own[at + i].head] - v[own[at + i].tail] : 0.0;
      });
      const Lane bound = read(limits), size = read(sizes);
      const Lane next = smaller(larger(read(ahead) + size * (read(z) + gap), -bound), bound);
      const Lane advance = next - read(flux);
      if constexpr (Measured) {
        const Lane slope = (read(ahead) - next) * reciprocal(larger(size, splat<Lane>(1e-300)));
        squares += slope * slope;
        opposition += slope * advance;
      }
      store_first(flux + at, next, slots);
      store_first(ahead + at, next + momentum * advance, slots);
    });
    return {total(squares), total(opposition)};
  }

  Buffer<Index> rows_;  // Lane k has those that leave in rows 2k to 2k + 1, and then the others
  Buffer<std::uint32_t> table_;
  Vector steps_, ahead_;
};

// With numbers, the links and the differences of the stencil have the same entries.
class FlatDual final : public FlatSolver {
 public:
  explicit FlatDual(const Denoising& problem)
      : problem_(problem),
        stencil_(problem.stencil),
        sites(stencil_.sites),
        coefficient_sum_(std::accumulate(
            stencil_.coefficients.data(),
            stencil_.coefficients + stencil_.difference_rows * Stencil::kBlock, 1e-300)),
        group_(sites),
        place_(sites),
        members_(sites) {}

  FlatStep advance(const TvState& state, const TvReport& report, FlatGoal goal) override {
    fluxes_ = reinterpret_cast<double*>(state.fluxes.data());
    logs_ = reinterpret_cast<const double*>(state.differences.data());
    const double unit = problem_.lengths.unit(problem_.coefficient_range.greatest /
                                              problem_.least_stiffness)[0],
                 harmless = kGapShare * report.found.counted_cost / coefficient_sum_;
    const double enough =
        goal.tolerance * std::min(0.5 * unit, std::max(kDual.shortest_edge * unit, harmless));
    find_regions(state, enough,
                 kDual.margin * std::sqrt(report.found.squares / double(problem_.graph.edges + 1)));
    const Index count = Index(bounds_.size()) - 1,
                most = kDual.first_steps << std::min(rounds_++, kDual.doublings);
    const Vector costs(count);
    const auto solve_if = [&](Index g, bool is_large) {
      const Index size = bounds_[std::size_t(g) + 1] - bounds_[std::size_t(g)];
      if ((size > kDual.shared_sites) != is_large) return;
      costs[g] = 3 * double(size * solve(state, g, most, kDual.ratio, kDual.mean_share * enough));
    };
    for (Index g = 0; g < count; ++g) solve_if(g, true);
    parallel_for(count, 200 * double(bounds_.back()), [&](Index g) { solve_if(g, false); });
    return {std::accumulate(costs.data(), costs + count, 50 * double(sites)), 0};
  }

 private:
  // A hole gets a proximal term.
  double mobility(Index site) const {
    return problem_.mobilities.plane(0)[site] /
           (problem_.weight(site) > 0 ? 1 : kDual.proximal_share);
  }

  // Sorts the regions that are not solved yet into groups, and gives all sites their first moves.
  void find_regions(const TvState& state, double enough, double margin) {
    constexpr Index kBlock = Stencil::kBlock;
    const Buffer<Site> parents(sites), sizes(sites);
    const Buffer<bool> unsolved(stencil_.blocks * kBlock);
    const DisjointSets regions{parents};
    std::vector<std::vector<Patch::Edge>> crossing(std::size_t(stencil_.chunks.count));
    stencil_.for_chunks(20, [&](Index chunk, Index first, Index end) {
      const Index low = first * kBlock, high = std::min(end * kBlock, sites);
      for (Index i = low; i < high; ++i) {
        parents[i] = Site(i), sizes[i] = 0;
        const double move = state.moves.plane(0)[i] = state.forces.plane(0)[i] * mobility(i);
        unsolved[i] = std::abs(move) > enough;
      }
      // Listed first, since which edges are loose cannot be predicted.
      const Buffer<Patch::Edge> loose(stencil_.most_links * kBlock);
      for (Index b = first; b < end; ++b) {
        const Stencil::Block block = stencil_.block(b);
        Index listed = 0;
        for (Index k = 0, e = block.first_link * kBlock; k < block.links * kBlock; ++k, ++e) {
          const Site tail = Site(block.first_site + (k & (kBlock - 1))), head = stencil_.heads[e];
          const double log = logs_[e], flux = fluxes_[e];
          if (head < 0) continue;
          unsolved[tail] |= (std::abs(log) > enough) & (flux != std::copysign(1.0, log));
          loose[listed] = {tail, head};
          listed += int(std::abs(flux) < 1) | int(flux * log < margin);
        }
        for (Index k = 0; k < listed; ++k) {
          const auto [tail, head] = loose[k];
          head >= low&& head < high ? regions.join(tail, head)
                                    : crossing[std::size_t(chunk)].push_back(loose[k]);
        }
      }
    });
    for (const auto& list : crossing) {
      for (const auto [tail, head] : list) regions.join(tail, head);
    }
    for (Index i = 0; i < sites; ++i) {
      const Site root = parents[i] = parents[parents[i]];
      ++sizes[root];
      unsolved[root] |= unsolved[i];
    }
    // A root comes before the rest of its region.
    std::vector<Site> filled;
    bounds_.assign(1, 0);
    Site open = -1;
    for (Index i = 0; i < sites; ++i) {
      if (parents[i] == i) {
        group_[i] = -1;
        if (!unsolved[i] || sizes[i] == 1) continue;
        const bool alone = sizes[i] >= kDual.group_sites;
        if (alone || open < 0 || bounds_[std::size_t(open) + 1] >= kDual.group_sites) {
          group_[i] = Site(filled.size());
          if (!alone) open = group_[i];
          filled.push_back(0);
          bounds_.push_back(0);
        } else {
          group_[i] = open;
        }
        bounds_[std::size_t(group_[i]) + 1] += sizes[i];
      }
      const Site group = group_[i] = group_[parents[i]];
      if (group >= 0) place_[i] = filled[std::size_t(group)]++;
    }
    std::partial_sum(bounds_.begin(), bounds_.end(), bounds_.begin());
    for (Index i = 0; i < sites; ++i) {
      if (group_[i] >= 0) members_[bounds_[std::size_t(group_[i])] + place_[i]] = Site(i);
    }
  }

  // Copies a group into a patch, and its solution back.
  Index solve(const TvState& state, Index group, Index most, double ratio, double enough) const {
    const Site* own = members_ + bounds_[std::size_t(group)];
    const Index count = bounds_[std::size_t(group) + 1] - bounds_[std::size_t(group)];
    Index room = 0;
    for (Index i = 0; i < count; ++i) room += stencil_.block(own[i] / Stencil::kBlock).links;
    Patch patch(count, room);
    const Buffer<Index> origins(room);
    for (Site i = 0; i < count; ++i) {
      patch.forces[i] = state.forces.plane(0)[own[i]];
      patch.mobilities[i] = mobility(own[i]);
      const Stencil::Block block = stencil_.block(own[i] / Stencil::kBlock);
      for (Index r = block.first_link; r < block.first_link + block.links; ++r) {
        const Index e = r * Stencil::kBlock + own[i] % Stencil::kBlock, head = stencil_.heads[e];
        if (head < 0 || group_[head] != group || !(stencil_.coefficients[e] > 0)) continue;
        const Index k = patch.edges++;
        origins[k] = e;
        patch.ends[k] = {i, place_[head]};
        patch.logs[k] = logs_[e];
        patch.fluxes[k] = fluxes_[e] * (patch.bounds[k] = stencil_.coefficients[e]);
      }
    }
    const Index steps = patch.solve(most, ratio, enough);
    for (Index k = 0; k < patch.edges; ++k) fluxes_[origins[k]] = patch.fluxes[k] / patch.bounds[k];
    for (Index i = 0; i < count; ++i) state.moves.plane(0)[own[i]] = patch.moves[i];
    return steps;
  }

  const Denoising& problem_;
  const Stencil& stencil_;
  const Index sites;
  const double coefficient_sum_;
  const Buffer<Site> group_, place_, members_;  // the group is -1 for a site that is solved
  std::vector<Index> bounds_;                   // of the groups in `members_`
  double* fluxes_ = nullptr;
  const double* logs_ = nullptr;
  Index rounds_ = 0;
};

}  // namespace

std::unique_ptr<FlatSolver> make_flat_dual(const Denoising& problem) {
  return std::make_unique<FlatDual>(problem);
}

}  // namespace rprox
