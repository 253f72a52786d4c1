// Total-variation denoising that evaluates the geometry rarely. An iteration takes the logs and
// the exact forces, solves the flat problem that they pose, and moves by its solution. Within that
// problem, changes of the fluxes are not transported, which errs only along edges that do not
// vanish. Fixed points satisfy the optimality conditions exactly.

#include <numeric>

#include "denoising/flat_tv.hpp"
#include "denoising/tv_run.hpp"

namespace rprox {
namespace {

// These were measured to be quickest on brain images, photographs and widely spread points.
constexpr double kProximalShare = 0.15;  // of the scale of a hole
constexpr double kEdgeHessianShare = 0.35;
constexpr double kSaturatingStep = 0.25;  // times the scale of an edge

// A flat solve ends when its steps have shrunk by one of these ratios, or after so many.
constexpr double kChangingRatio = 0.2, kLastingRatio = 0.015, kRegionRatio = 0.01;
constexpr Index kFirstSteps = 20, kLastingSteps = 400, kMostSteps = 1000;
constexpr Index kSquaredIterationsPerStep = 12;
constexpr Index kRegionSteps = 30, kRegionDoublings = 7;
constexpr double kNearlyDone = 4;         // tolerances, within which the flat problem lasts
constexpr double kMeanToLargest = 0.005;  // of the violations that a flat solve leaves
constexpr double kRegionMargin = 10;    // typical violations, beyond which an edge stays saturated
constexpr double kShortestEdge = 1e-6;  // of the tolerance; polishing removes what is left

// Of the primal-dual flat method. Wide flat regions outlast it, and the dual one suits those.
constexpr Index kMostRelaxedSteps = 8000, kMostFloatSteps = 2000;
constexpr double kFirstLargestStep = 0.3, kLargestStepGrowth = 0.1;
constexpr double kLeastReach = 0.01, kMostCurvedReach = 0.5;
constexpr double kOrdinaryRange = 1e4, kFloatLengths = 1e6;
constexpr double kFloatNoise = 3e-5, kLeastFloatResidualOfEdges = 3e-6;  // the first is of a flux

constexpr double kIdleIterations = 8;  // more under damping, which slows all progress
constexpr Index kStallIterations = 100;
constexpr double kImprovement = 0.9, kMostDamping = 32;
constexpr double kRoundingResidual = 1e-12;

class Linearization final : TvObserver {
 public:
  Linearization(const Denoising& problem, Monitor& monitor, Vector& fluxes)
      : run_(problem, monitor, fluxes),
        problem_(problem),
        graph_(problem.graph),
        base_(problem.base),
        size(base_.size),
        n(problem.dimension),
        curvature_(std::max(-base_.least_curvature, base_.greatest_curvature)),
        is_warm_(monitor.is_given_start()),
        incidence_(graph_),
        moves_(graph_.sites * n),
        mobilities_(graph_.sites),
        logs_(graph_.edges * n) {
    if (is_warm_) primal_dual_steps_ = curvature_ > 0 ? kFirstSteps : 3 * kFirstSteps;
    if (!suits_primal_dual()) begin_dual_method();
    alpha_sum_ =
        problem.alpha *
        (graph_.weights ? std::accumulate(graph_.weights.data(), graph_.weights + graph_.edges, 0.0)
                        : double(graph_.edges));
  }

  bool run() {
    run_.monitor.stall_window = kStallIterations;
    for (Step step;; step = {1 / damping_, move()}) {
      const TvReport report = run_.examine(*this);
      if (!report.is_finite() && iterations_ > 0) return false;
      if (run_.done(report, step)) return true;
      if (!guard_stability(report)) return false;
      if (curvature_ > 0 || iterations_ == 0) choose_mobilities();
      solve_flat(report);
    }
  }

 private:
  double square(const double* v) const { return dot(n, v, v); }

  // Where the start decides the result, or the sizes lie far apart, the dual method is safer. It is
  // quicker on signals, under a weak alpha, and where the curvature limits the progress.
  bool suits_primal_dual() const {
    const Denoising::Range &weights = problem_.weights, &edges = problem_.edge_weights;
    const double reach = reach_of_edge() / problem_.lengths.spread;
    return n > 1 && base_.is_hadamard() && !weights.has_zeros &&
           weights.greatest < kOrdinaryRange * weights.least &&
           edges.greatest < kOrdinaryRange * edges.least && edges.greatest < kOrdinaryRange &&
           edges.least * kOrdinaryRange > 1 && reach < kOrdinaryRange && reach > kLeastReach &&
           reach * std::sqrt(curvature_) < kMostCurvedReach && graph_.edges > graph_.sites;
  }

  double reach_of_edge() const {
    return problem_.alpha * problem_.cost_unit * problem_.edge_weights.greatest /
           problem_.weights.least;
  }

  void begin_dual_method() {
    extrapolated_ = Vector((graph_.edges + 1) * n);
    copy<double>((graph_.edges + 1) * n, run_.fluxes, extrapolated_);
  }

  // Half a squared distance d has Hessian eigenvalues from 1 to s coth(s), s = d sqrt(-curvature).
  // This leaves the excess of their middle in `moves_`.
  void on_samples(Index count, const Index* sites, const double* logs) override {
    for (Index k = 0; k < count && base_.least_curvature < 0; ++k) {
      moves_[sites[k]] =
          0.5 * (std::sqrt(1 - 0.8 * base_.least_curvature * square(logs + k * n)) - 1);
    }
  }

  // Under curvature, a long edge saturates its flux now, so that it acts through the exact
  // transport.
  void on_edges(Index, Index first, Index count, Items tails, const double* logs) override {
    copy(count * n, logs, logs_ + first * n);
    if (is_warm_ && iterations_ == 0) seed_fluxes(first, count);
    if (curvature_ == 0) return;
    base_.drop_normal_parts(count, tails, run_.fluxes + first * n);
    if (extrapolated_) base_.drop_normal_parts(count, tails, extrapolated_ + first * n);
    const Vector next(n);
    for (Index e = first; e < first + count; ++e, logs += n) {
      const double bound = problem_.edge_alpha(e),
                   step = kSaturatingStep *
                          problem_.edge_scale(graph_.ends[e].tail, graph_.ends[e].head);
      if (square(logs) * step * step <= bound * bound) continue;
      double* flux = run_.fluxes + e * n;
      for (Index i = 0; i < n; ++i) next[i] = flux[i] + step * logs[i];
      const double norm = std::sqrt(square(next)), factor = bound / norm;
      if (!(norm > bound)) continue;
      scale<double>(n, factor, next, flux);
      if (extrapolated_) copy<double>(n, flux, extrapolated_ + e * n);
    }
  }

  // A start that the caller gives is taken for the solution of a similar problem, whose fluxes are
  // saturated wherever it jumps.
  void seed_fluxes(Index first, Index count) const {
    const double shortest = kShortestJump * problem_.lengths.spread;
    for (Index e = first; e < first + count; ++e) {
      const double length = std::sqrt(square(logs_ + e * n));
      if (!(length > shortest)) continue;
      scale<double>(n, problem_.edge_alpha(e) / length, logs_ + e * n, run_.fluxes + e * n);
      if (extrapolated_) copy<double>(n, run_.fluxes + e * n, extrapolated_ + e * n);
    }
  }

  // The mobility of a site is one over its Hessian, which in a hole is a proximal weight.
  void choose_mobilities() {
    graph_.for_chunks(2, [&](Index, Index first, Index count) {
      for (Index site = first; site < first + count; ++site) {
        const double weight = problem_.weight(site);
        mobilities_[site] = (weight > 0 ? 1 : kProximalShare) * problem_.scale_of(site);
        if (weight > 0 && base_.least_curvature < 0) mobilities_[site] += weight * moves_[site];
      }
    });
    if (curvature_ > 0) add_edge_hessians();
    graph_.for_chunks(2, [&](Index, Index first, Index count) {
      for (Index site = first; site < first + count; ++site)
        mobilities_[site] = 1 / (damping_ * mobilities_[site]);
    });
  }

  // Moving both ends of an edge across it changes its length by tanh(s / 2) sqrt(-curvature) each.
  void add_edge_hessians() {
    graph_.add_at_ends(
        base_, 1, mobilities_,
        [&](Index, Index first, Index count, const Index*, const Index*, double* at_tails,
            double* at_heads) {
          for (Index k = 0, e = first; k < count; ++k, ++e) {
            const double half = 0.25 * curvature_ * square(logs_ + e * n);
            at_tails[k] = at_heads[k] =
                kEdgeHessianShare *
                std::sqrt(curvature_ * square(run_.fluxes + e * n) * half / (1 + half));
          }
        });
  }

  // Under curvature nothing proves convergence. Iterations that stop improving get more damping,
  // and in the end the primal-dual method takes over.
  bool guard_stability(const TvReport& report) {
    if (curvature_ == 0) return true;
    const Violations& found = report.violations;
    const bool nearer = found.squares < kImprovement * least_squares_;
    const bool improved = nearer || found.cost < least_cost_ * (1 - 1e-13);
    least_cost_ = std::min(least_cost_, found.cost);
    if (nearer) least_squares_ = found.squares;
    idle_iterations_ = improved ? 0 : idle_iterations_ + 1;
    const bool is_patient = double(idle_iterations_) < kIdleIterations * std::sqrt(damping_);
    if (is_patient || report.residual < kRoundingResidual) return true;
    idle_iterations_ = 0;
    least_squares_ = kInfinity;
    return (damping_ *= 2) <= kMostDamping;
  }

  // The length of edge that the tolerance can ignore.
  double negligible_length(const Violations& found) const {
    const double unit = problem_.lengths.unit;
    return run_.monitor.tolerance() *
           std::min(0.5 * unit,
                    std::max(kShortestEdge * unit, kGapShare * found.cost / alpha_sum_));
  }

  void solve_flat(const TvReport& report) {
    if (!extrapolated_ && primal_dual_steps_ > kMostRelaxedSteps) begin_dual_method();
    FlatTv flat{graph_,      incidence_,    n,      problem_.alpha, logs_, mobilities_, run_.forces,
                run_.fluxes, extrapolated_, moves_, momentum_age_};
    if (base_.greatest_curvature > 0) {
      flat.confine = [&](Index first, Index count) {
        base_.drop_normal_parts(count, {run_.x + first * size, size}, moves_ + first * n);
      };
    }
    const double enough = negligible_length(report.violations);
    const Index iteration = iterations_++ + is_warm_;
    if (!extrapolated_) return advance_primal_dual(flat, report);
    if (n == 1 && curvature_ == 0 && iteration > 0) {
      const double typical = std::sqrt(report.violations.squares / double(graph_.edges + 1));
      return flat.solve_regions(kRegionSteps << std::min(iteration, kRegionDoublings), kRegionRatio,
                                enough, kRegionMargin * typical);
    }
    // A flat problem that will change is not worth solving much better than it fits.
    const bool lasts = (curvature_ == 0 && !problem_.weights.has_zeros) ||
                       report.residual < kNearlyDone * run_.monitor.tolerance();
    const Index most = kFirstSteps + iteration + iteration * iteration / kSquaredIterationsPerStep +
                       (lasts && iteration > 0 ? kLastingSteps : 0);
    flat.solve(std::min(most, kMostSteps), lasts ? kLastingRatio : kChangingRatio,
               kMeanToLargest * enough);
  }

  void advance_primal_dual(FlatTv& flat, const TvReport& report) {
    const double spread = problem_.lengths.spread,
                 noise = kFloatNoise * reach_of_edge() / problem_.lengths.unit;
    const bool in_floats = report.residual > std::max(noise, kLeastFloatResidualOfEdges) &&
                           primal_dual_steps_ < kMostFloatSteps &&
                           report.violations.longest_edge < kFloatLengths * spread;
    const Index steps =
        std::min(kFirstSteps + primal_dual_steps_ / (curvature_ > 0 ? 7 : 4), kLastingSteps);
    flat.solve_primal_dual(steps,
                           kFirstLargestStep + kLargestStepGrowth * double(primal_dual_steps_),
                           spread, in_floats);
    primal_dual_steps_ += steps;
  }

  double move() {
    const Vector squares(graph_.chunks.count, 0.0);
    graph_.for_batches(base_, [&](Index chunk, Index first, Index count) {
      const Vector frames(count * size), next(count * size);
      double *here = run_.x + first * size, *moves = moves_ + first * n;
      squares[chunk] += dot(count * n, moves, moves);
      base_.expand(count, moves, frames);
      base_.exp(count, {here, size}, {frames, size}, next);
      copy(count * size, next.data(), here);
    });
    return std::sqrt(std::accumulate(squares.data(), squares + graph_.chunks.count, 0.0));
  }

  TvRun run_;
  const Denoising& problem_;
  const Graph& graph_;
  const Manifold& base_;
  const Index size, n;
  const double curvature_;
  const bool is_warm_;
  const Incidence incidence_;
  const Vector moves_, mobilities_, logs_;
  Vector extrapolated_;  // empty while the primal-dual method serves
  Index primal_dual_steps_ = 0;
  Index iterations_ = 0, idle_iterations_ = 0;
  double alpha_sum_, momentum_age_ = 0, damping_ = 1;
  double least_cost_ = kInfinity, least_squares_ = kInfinity;
};

}  // namespace

bool linearized_tv(const Denoising& problem, Monitor& monitor, Vector& fluxes) {
  const Offers& offers = problem.base.offers;
  return offers.frames && offers.continuous_frames && problem.graph.edges < Index(1) << 31 &&
         Linearization(problem, monitor, fluxes).run();
}

}  // namespace rprox
