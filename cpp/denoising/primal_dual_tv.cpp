// Total-variation denoising by a primal-dual iteration with one flux per edge, tangent at its tail:
//   flux  <- flux + sigma log_tail(head), shortened to norm at most alpha
//   net    = the fluxes leaving a site less those arriving, transported there
//   x     <- exp_x(tau / (1 + tau w) (w log_x(sample) + 2 net - previous net))
// The fluxes and the net are transported along with x. Extrapolating the net instead of x spares
// a second copy of the points. Fixed points satisfy the optimality conditions exactly.

#include "denoising/tv_run.hpp"

namespace rprox {
namespace {

constexpr double kStepProduct = 0.245;  // tau sigma, times half the largest degree, is below 1/4
constexpr double kFirstTau = 0.1, kLargestTau = 1, kLargestTauWithHoles = 0.15;
constexpr double kStableShare = 0.3;  // of one over the Hessian of an edge, that tau may be
constexpr double kLeastLargestTau = 1e-3, kTauRange = 1e-7;
constexpr double kCreeping = 0.5, kOscillating = 0.9;  // values of q, in `adapt`
constexpr double kTauGrowth = 1.4, kMostTauCut = 0.5;
constexpr Index kFirstWindow = 10, kShortestWindow = 5, kStallWindow = 5000;
constexpr double kWindowTaus = 2;  // the sum of the steps of a window
constexpr double kCalming = 0.95;  // of the activity, from one window to the next
constexpr int kUnstableWindows = 8;

struct Activity {
  void merge(const Activity& other) {
    force_squares += other.force_squares;
    change_squares += other.change_squares;
    move_squares += other.move_squares;
  }

  double force_squares = 0, change_squares = 0, move_squares = 0;
};

// Steps are tau over the scale of a site, and sigma times that of an edge.
class PrimalDual final : TvObserver {
 public:
  PrimalDual(const Denoising& problem, Monitor& monitor)
      : run_(problem, monitor, fluxes_),
        problem_(problem),
        graph_(problem.graph),
        base_(problem.base),
        size(base_.size),
        n(problem.dimension),
        starts_(graph_.edge_starts()),
        pulls_(graph_.sites * n, 0.0),
        previous_net_(graph_.sites * n, 0.0),
        parts_(graph_.chunks.count) {
    const Buffer<Site> degrees = graph_.degrees();
    axes_ = std::max(1, (*std::max_element(degrees.data(), degrees + graph_.sites) + 1) / 2);
    double strongest = 0;
    for (Index e = 0; e < graph_.edges; ++e) {
      const auto [tail, head] = graph_.ends[e];
      strongest = std::max(strongest, problem.edge_alpha(e) / problem.edge_scale(tail, head));
    }
    // Curvature adds to the Hessian of a long edge, and that part of the step is explicit. Missing
    // samples oscillate at any tau, which `adapt` would answer by raising it without end.
    const double curvature = std::max(std::abs(base_.least_curvature), base_.greatest_curvature);
    const double edge_hessian =
        std::sqrt(curvature < kInfinity ? curvature : 1) * strongest * axes_;
    largest_tau_ = std::clamp(kStableShare / edge_hessian, kLeastLargestTau,
                              problem.weights.has_zeros ? kLargestTauWithHoles : kLargestTau);
    tau_ = std::min(kFirstTau, largest_tau_);
  }

  void run() {
    run_.monitor.stall_window = kStallWindow;
    for (Step step;; ++iteration_) {
      std::fill_n(parts_.data(), graph_.chunks.count, Activity{});
      if (run_.done(run_.examine(*this), step)) return;
      graph_.for_batches(base_, [&](Index chunk, Index first, Index count) {
        parts_[chunk].merge(move_sites(first, count));
      });
      Activity sums;
      for (Index chunk = 0; chunk < graph_.chunks.count; ++chunk) sums.merge(parts_[chunk]);
      step = {tau_, std::sqrt(sums.move_squares)};
      adapt(sums);
    }
  }

 private:
  double sigma() const { return kStepProduct / (axes_ * tau_); }

  void on_samples(Index count, const Index* sites, const double* logs) override {
    for (Index k = 0; k < count; ++k)
      scale(n, problem_.weight(sites[k]), logs + k * n, pulls_ + sites[k] * n);
  }

  void on_edges(Index chunk, Index first, Index count, Items tails, const double* logs) override {
    parts_[chunk].change_squares += problem_.with_dimension(
        [&](auto dimension) { return step_fluxes(dimension, first, count, tails, logs); });
  }

  template <class Size>
  double step_fluxes(Size n, Index first, Index count, Items tails, const double* logs) const {
    const auto square = [&](const double* x, const double* v) {
      return problem_.product(n, x, v, v);
    };
    const Vector work(n);
    const double common = sigma();
    double change_squares = 0;
    for (Index k = 0, e = first; k < count; ++k, ++e, logs += n) {
      const double own = problem_.edge_scale(graph_.ends[e].tail, graph_.ends[e].head),
                   step = common * own, inverse_step = 1 / step, bound = problem_.edge_alpha(e);
      double* flux = run_.fluxes + e * n;
      for (Index i = 0; i < n; ++i) work[i] = flux[i] + step * logs[i];
      const double norm = std::sqrt(square(tails[k], work)),
                   factor = norm > bound ? bound / norm : 1;
      for (Index i = 0; i < n; ++i) {
        const double updated = factor * work[i];
        work[i] = (updated - std::exchange(flux[i], updated)) * inverse_step;
      }
      change_squares += own * square(tails[k], work);
    }
    return change_squares;
  }

  Activity move_sites(Index first, Index count) {
    const auto leaving = [&](Index site) { return starts_[site + 1] - starts_[site]; };
    Index carried = 0;  // the net, and the fluxes that leave
    for (Index site = first; site < first + count; ++site)
      carried = std::max(carried, 1 + leaving(site));
    const Vector moves(count * n), force(n), state(count * carried * n, 0.0);
    Activity sums;
    for (Index site = first; site < first + count; ++site) {
      double *move = moves + (site - first) * n, *net = state + (site - first) * carried * n;
      const double *x = run_.x + site * size, *whole = run_.forces + site * n;
      const double own = problem_.scale_of(site), inverse = 1 / own;
      const double step = tau_ / (own + tau_ * problem_.weight(site));
      for (Index i = 0; i < n; ++i) {
        net[i] = whole[i] - pulls_[site * n + i];
        force[i] = whole[i] * inverse;
        move[i] = step * (whole[i] + net[i] - previous_net_[site * n + i]);
      }
      copy<double>(leaving(site) * n, run_.fluxes + starts_[site] * n, net + n);
      sums.force_squares += own * problem_.product(n, x, force, force);
      sums.move_squares += problem_.product(n, x, move, move);
    }
    const Vector frames(count * size), next(count * size), before(count * carried * size),
        after(count * carried * size);
    double* here = run_.x + first * size;
    base_.expand(count, moves, frames);
    base_.expand(count * carried, state, before);
    base_.exp_with_transport(count, {here, size}, {frames, size}, next)
        ->apply({before, carried * size}, carried, after);
    base_.compress(count * carried, after, state);
    copy<double>(count * size, next, here);
    for (Index site = first; site < first + count; ++site) {
      const double* arrived = state + (site - first) * carried * n;
      copy<double>(n, arrived, previous_net_ + site * n);
      copy<double>(leaving(site) * n, arrived + n, run_.fluxes + starts_[site] * n);
    }
    return sums;
  }

  // The slowest mode is a damped oscillator, which settles fastest at critical damping. Its
  // force and flux change, each in its own step's scale, have the ratio q = 1 while it
  // oscillates. Once it creeps, q < 1 and the critical tau is 2q / (1 + q^2) times the present one.
  void adapt(const Activity& sums) {
    window_.merge(sums);
    if (iteration_ < window_end_) return;
    const double q = std::sqrt(tau_ * window_.force_squares / (sigma() * window_.change_squares));
    guard_stability(
        q, (window_.force_squares + window_.change_squares) / double(iteration_ - window_start_));
    if (q < kCreeping) tau_ *= std::max(2 * q / (1 + q * q), kMostTauCut);
    if (q > kOscillating) tau_ *= kTauGrowth;
    tau_ = std::clamp(tau_, kTauRange * largest_tau_, largest_tau_);
    window_ = {};
    window_start_ = iteration_;
    window_end_ = iteration_ + kShortestWindow + Index(kWindowTaus / tau_);
  }

  // On a flat manifold the iteration converges for any tau. Under curvature, oscillation that
  // does not die down is an instability, which a smaller tau cures.
  void guard_stability(double q, double activity) {
    if (base_.least_curvature == 0 && base_.greatest_curvature == 0) return;
    if (activity < kCalming * least_activity_) {
      least_activity_ = activity;
      oscillating_windows_ = 0;
    } else if (q > kOscillating && ++oscillating_windows_ >= kUnstableWindows) {
      largest_tau_ = kMostTauCut * tau_;
      least_activity_ = kInfinity;
    }
  }

  Vector fluxes_;
  TvRun run_;
  const Denoising& problem_;
  const Graph& graph_;
  const Manifold& base_;
  const Index size, n;
  const Buffer<Index> starts_;
  const Vector pulls_, previous_net_;
  const Buffer<Activity> parts_;
  Activity window_;
  Index iteration_ = 0, window_start_ = -1, window_end_ = kFirstWindow;
  int oscillating_windows_ = 0;
  double axes_ = 1;  // half the largest degree
  double tau_ = 0, largest_tau_ = 0, least_activity_ = kInfinity;
};

}  // namespace

void primal_dual_tv(const Denoising& problem, Monitor& monitor) {
  PrimalDual(problem, monitor).run();
}

}  // namespace rprox
