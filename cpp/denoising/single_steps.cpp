// A primal-dual iteration for plain denoising that takes the geometry anew for each step:
//   flux  <- flux + sigma log_tail(head), shortened to norm at most alpha
//   net    = the fluxes leaving a site less those arriving, transported there
//   x     <- exp_x(tau / (1 + tau w) (w log_x(sample) + 2 net - previous net))
// The fluxes and the net are transported along with x. Extrapolating the net instead of x spares
// a second copy of the points. Fixed points satisfy the optimality conditions exactly.

#include "denoising/flat_solver.hpp"

namespace rprox {
namespace {

constexpr double kStepProduct = 0.245;  // tau sigma, times half the largest degree, is below 1/4
constexpr double kFirstTau = 0.1, kLargestTau = 1, kLargestTauWithHoles = 0.15;
constexpr double kStableShare = 0.3;  // of one over the Hessian of an edge, that tau may be
constexpr double kLeastLargestTau = 1e-3, kTauRange = 1e-7;
constexpr double kCreeping = 0.5, kOscillating = 0.9;  // values of q, in `adapt`
constexpr double kTauGrowth = 1.4, kMostTauCut = 0.5;
constexpr Index kFirstWindow = 10, kShortestWindow = 5;
constexpr double kWindowTaus = 2;  // the sum of the steps of a window
constexpr double kCalming = 0.95;  // of the activity, from one window to the next
constexpr int kUnstableWindows = 8;

// Steps are tau times the mobility of a site, and sigma over that of an edge.
class SingleSteps final : public FlatSolver {
 public:
  SingleSteps(const Denoising& problem, TvState& state)
      : problem_(problem), previous_nets_(problem.stencil, problem.n) {
    state.pulls = SiteField<double>(problem.stencil, problem.n);
    const Index fluxes = problem.stencil.difference_rows * problem.n * Stencil::kBlock;
    is_warm_ = length(fluxes, reinterpret_cast<const double*>(state.fluxes.data())) > 0;
    const Graph& graph = problem.graph;
    const Buffer<Site> degrees = graph.degrees();
    axes_ = std::max(1, (*std::max_element(degrees.data(), degrees + graph.sites) + 1) / 2);
    const double* mobilities = problem.mobilities.plane(0);
    double strongest = 0;
    for (Index e = 0; e < graph.edges; ++e) {
      const double mobility =
          0.5 * (mobilities[graph.ends[e].tail] + mobilities[graph.ends[e].head]);
      strongest = std::max(strongest, problem.edge_alpha(e) * mobility);
    }
    // Curvature adds to the Hessian of a long edge, and that part of the step is explicit. Missing
    // samples oscillate at any tau, which `adapt` would answer by raising it without end.
    const double edge_hessian = std::sqrt(problem.curvature) * strongest * axes_;
    largest_tau_ = std::clamp(kStableShare / edge_hessian, kLeastLargestTau,
                              problem.weights.has_zeros ? kLargestTauWithHoles : kLargestTau);
    tau_ = std::min(kFirstTau, largest_tau_);
  }

  FlatStep advance(const TvState& state, const TvReport& report, FlatGoal) override {
    const Stencil& stencil = problem_.stencil;
    stencil.for_chunks(double(problem_.n), [&](Index, Index first, Index end) {
      for (Index b = first; b < end; ++b) {
        const DoubleRow step = tau_ / (1.0 / problem_.mobilities.at(b, 0) +
                                       tau_ * problem_.fidelity_weights(stencil.block(b)));
        for (Index i = 0; i < problem_.n; ++i) {
          const DoubleRow force = state.forces.at(b, i), net = force - state.pulls.at(b, i);
          if (is_warm_ && iteration_ == 0) previous_nets_.at(b, i) = net;
          state.moves.at(b, i) = step * (force + net - std::exchange(previous_nets_.at(b, i), net));
        }
      }
    });
    last_tau_ = tau_;
    force_squares_ += report.found.force_squares;
    change_squares_ += report.found.step_squares;
    if (iteration_ >= window_end_) adapt();
    ++iteration_;
    return {0, kNaN};
  }

  FluxRule flux_rule() const override { return {kInfinity, kInfinity, sigma()}; }
  const SiteField<double>* carried() const override { return &previous_nets_; }
  double step_size() const override { return last_tau_; }

 private:
  double sigma() const { return kStepProduct / (axes_ * tau_); }

  // The slowest mode is a damped oscillator, which settles fastest at critical damping. Its
  // force and flux change, each in its own step's scale, have the ratio q = 1 while it
  // oscillates. Once it creeps, q < 1 and the critical tau is 2q / (1 + q^2) times the present one.
  void adapt() {
    const double q = std::sqrt(tau_ * force_squares_ / (sigma() * change_squares_));
    guard_stability(q, (force_squares_ + change_squares_) / double(iteration_ - window_start_));
    if (q < kCreeping) tau_ *= std::max(2 * q / (1 + q * q), kMostTauCut);
    if (q > kOscillating) tau_ *= kTauGrowth;
    tau_ = std::clamp(tau_, kTauRange * largest_tau_, largest_tau_);
    force_squares_ = change_squares_ = 0;
    window_start_ = iteration_;
    window_end_ = iteration_ + kShortestWindow + Index(kWindowTaus / tau_);
  }

  // On a flat manifold the iteration converges for any tau. Under curvature, oscillation that
  // does not die down is an instability, which a smaller tau cures.
  void guard_stability(double q, double activity) {
    if (problem_.curvature == 0) return;
    if (activity < kCalming * least_activity_) {
      least_activity_ = activity;
      oscillating_windows_ = 0;
    } else if (q > kOscillating && ++oscillating_windows_ >= kUnstableWindows) {
      largest_tau_ = kMostTauCut * tau_;
      least_activity_ = kInfinity;
    }
  }

  const Denoising& problem_;
  const SiteField<double> previous_nets_;
  double force_squares_ = 0, change_squares_ = 0;  // in this window
  Index iteration_ = 0, window_start_ = -1, window_end_ = kFirstWindow;
  int oscillating_windows_ = 0;
  bool is_warm_;     // the first net is then no change, and is not extrapolated
  double axes_ = 1;  // half the largest degree
  double tau_ = 0, last_tau_ = 0, largest_tau_ = 0, least_activity_ = kInfinity;
};

}  // namespace

std::unique_ptr<FlatSolver> make_single_steps(const Denoising& problem, TvState& state) {
  return std::make_unique<SingleSteps>(problem, state);
}

}  // namespace rprox
