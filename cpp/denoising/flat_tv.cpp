#include "denoising/flat_tv.hpp"

#include "denoising/flat_tv_parts.hpp"

namespace rprox {
namespace {

constexpr Index kMeasureEvery = 4, kLeastSteps = 8;
constexpr double kMomentumDelay = 3;  // Nesterov's momentum is age / (age + 3)

struct StepSums {
  double squares = 0, opposition = 0;
};

template <class Size>
class DualIteration {
 public:
  DualIteration(const FlatTv& problem, Size dimension)
      : p(problem),
        graph(problem.graph),
        n(dimension),
        cost_((1 + 2 * double(n)) * double(graph.edges) / double(graph.sites)),
        steps_(graph.edges) {
    const Site* degrees = p.incidence.degrees;
    graph.for_chunks(cost_, [&](Index chunk, Index, Index) {
      for (Index e = graph.first_edge[chunk]; e < graph.first_edge[chunk + 1]; ++e) {
        const auto [i, j] = graph.ends[e];
        steps_[e] = 1 / (degrees[i] * p.mobilities[i] + degrees[j] * p.mobilities[j]);
      }
    });
    // From here on, the forces are those without any flux.
    graph.for_chunks(cost_, [&](Index, Index first, Index count) {
      with_net_fluxes(p.incidence, n, p.fluxes, first, count,
                      [&](auto net, Index at, Index, Index slots) RPROX_INLINE {
                        set_part(p.forces + at, part_at(net, p.forces + at, slots) - net, slots);
                      });
    });
  }

  void run(Index most, double ratio, double enough) {
    const Buffer<StepSums> parts(graph.chunks.count);
    double goal = enough * enough * double(graph.edges);
    for (Index taken = 0; taken < most; ++taken) {
      if (taken % 16 == 15) checkpoint();
      find_moves(p.extrapolated);
      const double age = p.momentum_age++, momentum = age / (age + kMomentumDelay);
      const bool measured = taken % kMeasureEvery == 0;
      graph.for_chunks(cost_, [&](Index chunk, Index, Index) {
        parts[chunk] = measured ? step<true>(chunk, momentum) : step<false>(chunk, momentum);
      });
      if (!measured) continue;
      StepSums total;
      for (Index chunk = 0; chunk < graph.chunks.count; ++chunk) {
        total.squares += parts[chunk].squares;
        total.opposition += parts[chunk].opposition;
      }
      if (total.opposition > 0) p.momentum_age = 0;
      if (taken == 0) goal = std::max(goal, ratio * ratio * total.squares);
      if (taken >= kLeastSteps && !(total.squares > goal)) break;
    }
    find_moves(p.fluxes);
  }

 private:
  static constexpr bool kScalar = std::is_same_v<Size, One>;

  void find_moves(const double* fluxes) const {
    graph.for_chunks(cost_, [&](Index, Index first, Index count) {
      const double *forces = p.forces, *mobilities = p.mobilities;
      double* moves = p.moves;
      with_net_fluxes(p.incidence, n, fluxes, first, count,
                      [&](auto net, Index at, Index site, Index slots) RPROX_INLINE {
                        const auto force = part_at(net, forces + at, slots) + net;
                        if constexpr (kScalar) {
                          set_part(moves + at, part_at(net, mobilities + site, slots) * force,
                                   slots);
                        } else {
                          set_part(moves + at, mobilities[site] * force);
                        }
                      });
      if (p.confine) p.confine(first, count);
    });
  }

  template <bool Measured>
  StepSums step(Index chunk, double momentum) const {
    const Index begin = graph.first_edge[chunk], end = graph.first_edge[chunk + 1];
    if constexpr (kScalar) {
      return scalar_step<Measured>(begin, end, momentum);
    } else {
      return vector_step<Measured>(begin, end, momentum);
    }
  }

  template <bool Measured>
  StepSums vector_step(Index begin, Index end, double momentum) const {
    double *fluxes = p.fluxes, *extrapolated = p.extrapolated;
    const double* steps = steps_;
    PartSum<double> squares, opposition;
    FluxStep<double>{graph.ends, graph.weights, p.alpha, p.logs, p.moves, extrapolated, steps}.take(
        n, begin, end, [&](auto next, Index at, Index e) RPROX_INLINE {
          const auto advance = next - part_at(next, fluxes + at);
          if constexpr (Measured) {
            const auto slope = 1 / steps[e] * (part_at(next, extrapolated + at) - next);
            squares += slope * slope;
            opposition += slope * advance;
          }
          set_part(fluxes + at, next);
          set_part(extrapolated + at, next + momentum * advance);
        });
    return {squares.value(), opposition.value()};
  }

  // With a different edge in each slot.
  template <bool Measured>
  StepSums scalar_step(Index begin, Index end, double momentum) const {
    const Graph::Edge* ends = graph.ends + begin;
    const double *moves = p.moves, *weights = graph.weights, *logs = p.logs + begin,
                 *steps = steps_ + begin, common = p.alpha;
    double *flux = p.fluxes + begin, *ahead = p.extrapolated + begin;
    Lane squares{}, opposition{};
    for_lanes(end - begin, [&](auto read, Index at, Index slots) RPROX_INLINE {
      const Lane gap = gather([&](int i) RPROX_INLINE {
        return i < slots ? moves[ends[at + i].head] - moves[ends[at + i].tail] : 0.0;
      });
      const Lane bound = weights ? common * read(weights + begin) : splat<Lane>(common),
                 size = read(steps);
      const Lane next = smaller(larger(read(ahead) + size * (read(logs) + gap), -bound), bound);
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

  const FlatTv& p;
  const Graph& graph;
  const Size n;
  const double cost_;  // of a site, in either half of a step
  const Vector steps_;
};

}  // namespace

Incidence::Incidence(const Graph& graph)
    : degrees(graph.sites, 0), rows(2 * divide_up(graph.sites, kLanes) + 1, 0) {
  const Buffer<Site> arriving(graph.sites, 0);
  const Buffer<Site> ranks(graph.edges);  // among those that reach the same site
  for (Index e = 0; e < graph.edges; ++e) {
    ++degrees[graph.ends[e].tail];
    ranks[e] = arriving[graph.ends[e].head]++;
  }
  for (Index site = 0, row = 0; site < graph.sites; site += kLanes, row += 2) {
    const Index end = std::min(site + kLanes, graph.sites);
    rows[row + 1] = rows[row] + *std::max_element(degrees + site, degrees + end);
    rows[row + 2] = rows[row + 1] + *std::max_element(arriving + site, arriving + end);
  }
  edges = Buffer<EdgeNumber>(rows[2 * divide_up(graph.sites, kLanes)] * kLanes,
                             EdgeNumber(graph.edges));
  graph.for_chunks(8, [&](Index chunk, Index first, Index count) {
    for (Index e = graph.first_edge[chunk], rank = 0; e < graph.first_edge[chunk + 1];
         ++e, ++rank) {
      const auto [tail, head] = graph.ends[e];
      if (e > 0 && tail != graph.ends[e - 1].tail) rank = 0;
      edges[(rows[tail / kLanes * 2] + rank) * kLanes + tail % kLanes] = EdgeNumber(e);
      edges[(rows[head / kLanes * 2 + 1] + ranks[e]) * kLanes + head % kLanes] = EdgeNumber(e);
    }
    for (Index site = first; site < first + count; ++site) degrees[site] += arriving[site];
  });
}

void FlatTv::solve(Index most, double ratio, double enough) {
  const auto run = [&](auto n) { return DualIteration(*this, n).run(most, ratio, enough); };
  // Scalars, the hyperbolic plane, directions and diffusion tensors are compiled in.
  if (dimension == 1) return run(One{});
  if (dimension == 2) return run(std::integral_constant<Index, 2>{});
  if (dimension == 3) return run(Three{});
  return dimension == 6 ? run(std::integral_constant<Index, 6>{}) : run(dimension);
}

}  // namespace rprox
