// Total-variation denoising that evaluates the geometry rarely. An iteration takes the logs and
// the exact forces, solves the flat problem that they pose, and moves by its solution. Within that
// problem, changes of the fluxes are not transported, which errs only along edges that do not
// vanish. Fixed points satisfy the optimality conditions exactly.

#include <numeric>

#include "solvers/denoising.hpp"
#include "solvers/flat_tv.hpp"

namespace rprox {
namespace {

// These were measured to be quickest on brain images, photographs and widely spread points.
constexpr double kProximalShare = 0.15;  // of the scale of a hole
constexpr double kEdgeHessianShare = 0.35;

template <class Size>
class Linearization {
 public:
  Linearization(const Denoising& problem, Size dimension)
      : problem_(problem),
        graph_(problem.graph),
        base_(problem.base),
        size(base_.size),
        n(dimension),
        curvature_(std::max(-base_.least_curvature, base_.greatest_curvature)),
        incidence_(graph_),
        x_(graph_.sites * size),
        forces_(graph_.sites * n),
        moves_(graph_.sites * n),
        mobilities_(graph_.sites),
        logs_(graph_.edges * n),
        fluxes_((graph_.edges + 1) * n, 0.0),
        extrapolated_((graph_.edges + 1) * n, 0.0),
        parts_(graph_.chunks.count) {}

  bool run() {
    problem_.monitor.stall_window = 100;
    copy(graph_.sites * size, problem_.monitor.start(), x_.data());
    problem_.try_constant(x_, [&](Index e, const double* flux) {
      base_.compress(1, flux, fluxes_ + e * n);
      copy<double>(n, fluxes_ + e * n, extrapolated_ + e * n);
    });
    for (double step = kNaN, moved = kNaN;; step = 1 / damping_) {
      Violations violations = linearize();
      if (problem_.leave_antipodes(x_, violations)) violations = linearize();
      if (!std::isfinite(violations.cost + violations.squares) && !std::isnan(step)) return false;
      if (problem_.done(x_, violations, step, moved)) return true;
      if (!guard_stability(violations)) return false;
      solve_flat(violations);
      moved = move();
    }
  }

 private:
  double square(const double* v) const { return dot(n, v, v); }

  Violations linearize() {
    std::fill_n(parts_.data(), graph_.chunks.count, Violations{});
    graph_.for_batches(base_, [&](Index chunk, Index first, Index count) {
      pull_to_samples(first, count, parts_[chunk]);
    });
    graph_.add_at_ends(base_, n, forces_,
                       [&](Index chunk, Index first, Index count, const Index* tails,
                           const Index* heads, double* at_tails, double* at_heads) {
                         const Items from(x_, size, tails), to(x_, size, heads);
                         double *logs = logs_ + first * n, *fluxes = fluxes_ + first * n;
                         const Vector frames(count * size), arrived(count * size);
                         const auto transport_map =
                             base_.log_with_transport(count, from, to, frames);
                         base_.compress(count, frames, logs);
                         base_.drop_normal_parts(count, from, fluxes);
                         base_.drop_normal_parts(count, from, extrapolated_ + first * n);
                         judge_edges(first, count, parts_[chunk]);
                         copy(count * n, fluxes, at_tails);
                         if (curvature_ > 0) {
                           base_.expand(count, fluxes, frames);
                           transport_map->apply({frames, size}, 1, arrived);
                           base_.compress(count, arrived, at_heads);
                         }
                         scale(count * n, -1.0, curvature_ > 0 ? at_heads : fluxes, at_heads);
                       });
    if (curvature_ > 0) add_edge_hessians();
    graph_.for_chunks(4 + double(n), [&](Index chunk, Index first, Index count) {
      Violations found;
      for (Index site = first; site < first + count; ++site) {
        const double inverse = 1 / problem_.scale_of(site);
        double sum = 0;
        for (Index i = site * n; i < (site + 1) * n; ++i)
          sum += (inverse * forces_[i]) * (inverse * forces_[i]);
        found.add_square(sum);
        mobilities_[site] = 1 / (damping_ * mobilities_[site]);
      }
      parts_[chunk].merge(found);
    });
    for (Index chunk = 1; chunk < graph_.chunks.count; ++chunk) parts_[0].merge(parts_[chunk]);
    return parts_[0];
  }

  // Starts the forces, and h in `mobilities_`. Half a squared distance d has Hessian eigenvalues
  // from 1 to s coth(s), s = d sqrt(-curvature), and h is their middle. In a hole it is a proximal
  // weight.
  void pull_to_samples(Index first, Index count, Violations& found) {
    zero(count * n, forces_ + first * n);
    for (Index site = first; site < first + count; ++site)
      mobilities_[site] =
          (problem_.data.weight(site) > 0 ? 1 : kProximalShare) * problem_.scale_of(site);
    problem_.data.for_present(first, count, [&](Index used, const Index* sites) {
      const Vector frames(used * size), logs(used * n);
      base_.log(used, {x_, size, sites}, {problem_.data.values, size, sites}, frames);
      base_.compress(used, frames, logs);
      double cost = 0;
      for (Index k = 0; k < used; ++k) {
        const double weight = problem_.weight(sites[k]), distance_square = square(logs + k * n);
        cost += 0.5 * weight * distance_square;
        scale<double>(n, weight, logs + k * n, forces_ + sites[k] * n);
        if (base_.least_curvature < 0) {
          mobilities_[sites[k]] +=
              0.5 * weight * (std::sqrt(1 - 0.8 * base_.least_curvature * distance_square) - 1);
        }
      }
      found.cost += cost;
    });
  }

  // A flux is judged by the step that it would take. Under curvature, a long edge takes that
  // step, which saturates its flux, so that it acts through the exact transport.
  void judge_edges(Index first, Index count, Violations& sums) {
    Violations found;
    const Vector next(n);
    for (Index e = first; e < first + count; ++e) {
      const double *log = logs_ + e * n, bound = problem_.edge_alpha(e);
      const double step = 0.25 * problem_.edge_scale(graph_.ends[e].tail, graph_.ends[e].head);
      double *flux = fluxes_ + e * n, change = 0;
      const double length = n == 1 ? std::abs(*log) : std::sqrt(square(log));
      if (n == 1) {
        const double moved = (smaller(larger(*flux + step * *log, -bound), bound) - *flux) / step;
        change = moved * moved;
      } else {
        for (Index i = 0; i < n; ++i) next[i] = flux[i] + step * log[i];
        const double norm = std::sqrt(square(next)), factor = norm > bound ? bound / norm : 1;
        const bool takes_step = curvature_ > 0 && norm > bound && length * step > bound;
        for (Index i = 0; i < n; ++i) {
          const double moved = factor * next[i] - flux[i];
          change += (moved / step) * (moved / step);
          if (takes_step) extrapolated_[e * n + i] = flux[i] += moved;
        }
      }
      found.cost += bound * length;
      found.edge_gap += bound * length - dot(n, flux, log);
      found.add_square(change);
    }
    sums.merge(found);
  }

  // Moving both ends of an edge across it changes its length by tanh(s / 2) sqrt(-curvature) each.
  void add_edge_hessians() {
    graph_.add_at_ends(base_, 1, mobilities_,
                       [&](Index, Index first, Index count, const Index*, const Index*,
                           double* at_tails, double* at_heads) {
                         for (Index k = 0, e = first; k < count; ++k, ++e) {
                           const double half = 0.25 * curvature_ * square(logs_ + e * n);
                           at_tails[k] = at_heads[k] =
                               kEdgeHessianShare *
                               std::sqrt(curvature_ * square(fluxes_ + e * n) * half / (1 + half));
                         }
                       });
  }

  // Under curvature nothing proves convergence. Iterations that stop improving get more damping,
  // and in the end the primal-dual method takes over.
  bool guard_stability(const Violations& violations) {
    if (curvature_ == 0) return true;
    const bool improved =
        violations.squares < 0.9 * least_squares_ || violations.cost < least_cost_ * (1 - 1e-13);
    least_cost_ = std::min(least_cost_, violations.cost);
    if (violations.squares < 0.9 * least_squares_) least_squares_ = violations.squares;
    idle_iterations_ = improved ? 0 : idle_iterations_ + 1;
    if (idle_iterations_ < 8 || problem_.residual(violations) < 1e-12) return true;
    idle_iterations_ = 0;
    least_squares_ = kInfinity;
    return (damping_ *= 2) <= 32;
  }

  void solve_flat(const Violations& violations) {
    FlatTv flat{graph_,  incidence_,    n,      problem_.alpha, logs_, mobilities_, forces_,
                fluxes_, extrapolated_, moves_, momentum_age_};
    if (base_.greatest_curvature > 0) {
      flat.confine = [&](Index first, Index count) {
        base_.drop_normal_parts(count, {x_ + first * size, size}, moves_ + first * n);
      };
    }
    const double enough = problem_.negligible_length(violations);
    const Index iteration = iterations_++;
    if (n == 1 && curvature_ == 0 && iteration > 0) {
      const double typical = std::sqrt(violations.squares / double(graph_.edges + 1));
      flat.solve_regions(30 << std::min<Index>(iteration, 7), 0.01, enough, 10 * typical);
    } else {
      // A flat problem that will change is not worth solving much better than it fits.
      const bool lasts = (curvature_ == 0 && !problem_.has_holes) ||
                         problem_.residual(violations) < 4 * problem_.monitor.tolerance();
      const Index most =
          20 + iteration + iteration * iteration / 12 + (lasts && iteration > 0 ? 400 : 0);
      flat.solve(std::min<Index>(most, 1000), lasts ? 0.015 : 0.2, 0.005 * enough);
    }
  }

  double move() {
    const Vector squares(graph_.chunks.count, 0.0);
    graph_.for_batches(base_, [&](Index chunk, Index first, Index count) {
      const Vector frames(count * size), next(count * size);
      const Items here(x_ + first * size, size);
      double* moves = moves_ + first * n;
      squares[chunk] += dot(count * n, moves, moves);
      base_.expand(count, moves, frames);
      base_.exp(count, here, {frames, size}, next);
      copy(count * size, next.data(), x_ + first * size);
    });
    return std::sqrt(std::accumulate(squares.data(), squares + graph_.chunks.count, 0.0));
  }

  const Denoising& problem_;
  const Graph& graph_;
  const Manifold& base_;
  const Index size;
  const Size n;
  const double curvature_;
  const Incidence incidence_;
  const Vector x_, forces_, moves_, mobilities_, logs_, fluxes_, extrapolated_;
  const Buffer<Violations> parts_;
  Index iterations_ = 0, idle_iterations_ = 0;
  double momentum_age_ = 0, damping_ = 1, least_cost_ = kInfinity, least_squares_ = kInfinity;
};

}  // namespace

bool linearized_tv(const Denoising& problem) {
  const Manifold& base = problem.base;
  if (!base.offers.frames || !base.offers.continuous_frames ||
      problem.graph.edges >= Index(1) << 31)
    return false;
  if (base.compressed_size() == 1) return Linearization(problem, One{}).run();
  return Linearization(problem, base.compressed_size()).run();
}

}  // namespace rprox
