// Flat total variation of vectors by a relaxed primal-dual iteration, with a step s for each edge:
//   flux <- flux + s (log + v_head - v_tail), shortened to alpha
//   v    <- (m v + force + 2 net - previous net) / (m + h),  m = twice the sum of the site's s
// A photograph has many short edges with saturated fluxes. Across such an edge the Hessian is
// alpha / |log|, and the best step grows like the root of that.

#include "denoising/flat_tv_parts.hpp"

namespace rprox {
namespace {

constexpr double kFluxRelaxation = 1.9;
// Steps over h. An edge that vanishes counts as long as this share of what its flux lacks.
constexpr double kStepShare = 0.5, kSlackShare = 1e-3, kLeastEdgeStep = 0.1;
constexpr double kSaturatedInFloats = 1 - 5e-7;

// Vectors are padded to `width`. Lengths are in `length_unit`, and fluxes in alpha.
template <class Real, class Size>
class VectorPrimalDual {
 public:
  VectorPrimalDual(const FlatTv& problem, Size padded, double length_unit)
      : p(problem),
        graph(problem.graph),
        n(problem.dimension),
        width(padded),
        unit_(length_unit),
        cost_((1 + double(sizeof(Real)) / 4 * double(n)) * double(graph.edges) /
              double(graph.sites)),
        logs_(Index(sizeof(Real)) * width > Index(sizeof(double)) * n ? graph.edges * width : 0),
        fluxes_((graph.edges + 1) * width),
        steps_(graph.edges + 1),
        moves_(graph.sites * width),
        nets_(graph.sites * width),
        pulls_(graph.sites * width),
        gains_(2 * graph.sites) {}

  void run(Index steps, double largest_step) const {
    zero<Real>(width, fluxes_ + graph.edges * width);
    steps_[graph.edges] = 0;
    for_edges([&](Index begin, Index end) { read_edges(begin, end, largest_step); });
    graph.for_chunks(cost_, [&](Index, Index first, Index count) { read_sites(first, count); });
    for (Index taken = 1; taken <= steps; ++taken) {
      if (taken % 16 == 0) checkpoint();
      const auto relaxation = Real(taken < steps ? kFluxRelaxation : 1);
      for_edges([&](Index begin, Index end) { step_fluxes(begin, end, relaxation); });
      graph.for_chunks(
          cost_, [&](Index, Index first, Index count) { move_sites(first, count, relaxation); });
    }
    for_edges([&](Index begin, Index end) { write_fluxes(begin, end); });
    graph.for_chunks(cost_, [&](Index, Index first, Index count) {
      for (Index site = first; site < first + count; ++site) {
        for (Index i = 0; i < n; ++i) p.moves[site * n + i] = unit_ * moves_[site * width + i];
      }
    });
  }

 private:
  template <class Body>
  void for_edges(const Body& body) const {
    graph.for_chunks(cost_, [&](Index chunk, Index, Index) {
      body(graph.first_edge[chunk], graph.first_edge[chunk + 1]);
    });
  }

  // Indexed by edge, for the chunk that starts at `begin`. If they fit, they replace its doubles.
  Real* logs_of_chunk(Index begin) const {
    return logs_ ? logs_.data() : reinterpret_cast<Real*>(p.logs + begin * n) - begin * width;
  }

  // Returns the length. `to` may trail `from` in the same array.
  [[gnu::always_inline]] double read(const double* from, double factor, Real* to) const {
    double square = 0;
    for (Index i = 0; i < width; ++i) {
      const double entry = i < n ? factor * from[i] : 0;
      set_part(to + i, Real(entry));
      square += entry * entry;
    }
    return std::sqrt(square);
  }

  void read_edges(Index begin, Index end, double largest_step) const {
    const double per_length = 1 / unit_, per_flux = 1 / p.alpha;
    Real* logs = logs_of_chunk(begin);
    for (Index e = begin; e < end; ++e) {
      const auto [tail, head] = graph.ends[e];
      const double h = 2 * unit_ * per_flux / (p.mobilities[tail] + p.mobilities[head]),
                   per_bound = 1 / graph.weight(e);
      const double length = read(p.logs + e * n, per_length, logs + e * width),
                   slack = 1 - per_bound * read(p.fluxes + e * n, per_flux, fluxes_ + e * width);
      const double softness = h * length * per_bound + kSlackShare * larger(slack, 0.0);
      steps_[e] =
          Real(h * std::clamp(kStepShare / std::sqrt(softness), kLeastEdgeStep, largest_step));
    }
  }

  void read_sites(Index first, Index count) const {
    const Index* rows = p.incidence.rows;
    for (Index site = first; site < first + count; ++site) {
      double inertia = 0;
      for (Index row = rows[site / kLanes * 2]; row < rows[site / kLanes * 2 + 2]; ++row)
        inertia += 2 * steps_[p.incidence.edges[row * kLanes + site % kLanes]];
      const double h = unit_ / (p.alpha * p.mobilities[site]);
      gains_[2 * site] = Real(1 / (inertia + h));
      gains_[2 * site + 1] = Real(h / (inertia + h));
      read(p.forces + site * n, 1 / p.alpha, pulls_ + site * width);
    }
    zero<Real>(count * width, moves_ + first * width);
    with_net_fluxes<Real>(p.incidence, width, fluxes_, first, count,
                          [&](auto net, Index at, Index, Index) RPROX_INLINE {
                            set_part(pulls_ + at, part_at(net, pulls_ + at) - net);
                            set_part(nets_ + at, net);
                          });
  }

  void step_fluxes(Index begin, Index end, Real relaxation) const {
    [[maybe_unused]] const FlushDenormals flushed;
    Real* fluxes = fluxes_;
    FluxStep<Real>{graph.ends, graph.weights, 1, logs_of_chunk(begin), moves_, fluxes, steps_}.take(
        width, begin, end, [=](auto next, Index at, Index) RPROX_INLINE {
          const auto old = part_at(next, fluxes + at);
          set_part(fluxes + at, old + relaxation * (next - old));
        });
  }

  // The nets are those of the relaxed fluxes, which have changed by `relaxation` times the step.
  void move_sites(Index first, Index count, Real relaxation) const {
    [[maybe_unused]] const FlushDenormals flushed;
    Real *moves = moves_, *nets = nets_;
    const Real *pulls = pulls_, *gains = gains_;
    with_net_fluxes<Real>(
        p.incidence, width, fluxes_, first, count,
        [=](auto net, Index at, Index site, Index) RPROX_INLINE {
          const auto old = part_at(net, nets + at), move = part_at(net, moves + at);
          const auto force = relaxation * (part_at(net, pulls + at) + old) + Real(2) * (net - old);
          set_part(moves + at,
                   move + (gains[2 * site] * force - relaxation * gains[2 * site + 1] * move));
          set_part(nets + at, net);
        });
  }

  void write_fluxes(Index begin, Index end) const {
    for (Index e = begin; e < end; ++e) {
      double *flux = p.fluxes + e * n, square = 0;
      for (Index i = 0; i < n; ++i) flux[i] = fluxes_[e * width + i], square += flux[i] * flux[i];
      const double share = std::sqrt(square) / graph.weight(e);
      const bool is_saturated = share > (std::is_same_v<Real, float> ? kSaturatedInFloats : 1);
      const double factor = is_saturated ? p.alpha / share : p.alpha;
      for (Index i = 0; i < n; ++i) flux[i] *= factor;
    }
  }

  const FlatTv& p;
  const Graph& graph;
  const Index n;
  const Size width;
  const double unit_;
  const double cost_;  // of a site, in either half of a step
  const Buffer<Real> logs_, fluxes_, steps_, moves_, nets_, pulls_;
  const Buffer<Real> gains_;  // 1 / (m + h) and h / (m + h)
};

template <class Real>
void run_vector_primal_dual(const FlatTv& flat, Index steps, double largest_step, double unit) {
  const auto run = [&](auto width) {
    VectorPrimalDual<Real, decltype(width)>(flat, width, unit).run(steps, largest_step);
  };
  const Index width = flat.dimension + flat.dimension % 2;
  if (width == 2) return run(std::integral_constant<Index, 2>{});
  if (width == 4) return run(std::integral_constant<Index, 4>{});
  width == 6 ? run(std::integral_constant<Index, 6>{}) : run(width);
}

}  // namespace

void FlatTv::solve_primal_dual(Index steps, double largest_step, double unit, bool in_floats) {
  in_floats ? run_vector_primal_dual<float>(*this, steps, largest_step, unit)
            : run_vector_primal_dual<double>(*this, steps, largest_step, unit);
}

}  // namespace rprox
