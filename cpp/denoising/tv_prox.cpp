// The prox of total variation, which is a whole run of denoising.

#include "denoising/tv_run.hpp"

namespace rprox {
namespace {

constexpr struct {
  double most_iterations = 100000;
  double share = 0.01;  // of the residual of the outer method, that a prox may leave
} kTvProx;

// The step of the intrinsic proximal gradient method, in place of its flat problem.
class WholeProx final : public FlatSolver {
 public:
  explicit WholeProx(const Denoising& problem) : problem_(problem) {}

  FlatStep advance(const TvState& state, const TvReport& report, FlatGoal goal) override {
    const Manifold& base = problem_.base;
    const Index sites = problem_.stencil.sites, n = problem_.n, size = base.size;
    const Vector vectors(sites * n), frames(sites * size), samples(sites * size),
        result(sites * size);
    const Items points(state.x, size);
    for (Index k = 0; k < sites * n; ++k)
      vectors[k] = state.pulls.plane(k % n)[k / n] / problem_.least_stiffness;
    base.expand(sites, vectors, frames);
    base.exp(sites, points, {frames, size}, samples);
    find_prox(problem_.settings, problem_.model, samples,
              1 / (problem_.least_stiffness * problem_.cost_unit),
              kTvProx.share * std::clamp(report.residual, goal.tolerance, 1e-2), state.x,
              state.fluxes, result);
    base.log(sites, points, {result, size}, frames);
    base.compress(sites, frames, vectors);
    for (Index k = 0; k < sites * n; ++k) state.moves.plane(k % n)[k / n] = vectors[k];
    return {0, kNaN};
  }

 private:
  const Denoising& problem_;
};

}  // namespace

double find_prox(const GraphSettings& settings, const TvModel& model, const double* x, double step,
                 double tolerance, const double* start, DoubleRow* fluxes, double* out) {
  const Denoising problem(settings, {x, nullptr},
                          {step * model.alpha, step * model.beta, model.isotropic});
  const ManifoldPointer image = make_power(settings.base, settings.sites);
  Supervision supervision;
  supervision.criteria = {{CriterionKind::residual, tolerance},
                          {CriterionKind::max_iterations, kTvProx.most_iterations},
                          {CriterionKind::either, 0}};
  Monitor monitor(*image, supervision, 0, {start}, out);
  monitor.prefers_residual = true;
  TvState state(problem);
  const Index rows = problem.stencil.difference_rows * problem.n;
  if (!solve_chain(problem, state, monitor)) {
    copy<DoubleRow>(rows, fluxes, state.fluxes);
    run_tv(problem, state, monitor, {});
  }
  copy<DoubleRow>(rows, state.fluxes, fluxes);
  if (!monitor.has_answer()) std::fill_n(out, image->size, kNaN);
  return monitor.outcome.residual;
}

std::unique_ptr<FlatSolver> make_whole_prox(const Denoising& problem) {
  return std::make_unique<WholeProx>(problem);
}

}  // namespace rprox
