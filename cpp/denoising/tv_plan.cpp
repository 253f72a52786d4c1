// From which starts denoising runs.

#include "denoising/tv_moves.hpp"
#include "denoising/tv_run.hpp"
#include "denoising/tv_starts.hpp"

namespace rprox {
namespace {

constexpr double kFirstOrderWidth = 1;  // of the smoothing of the second start
constexpr Index kProbeIterations = 3;

// Takes a few iterations from `x`, and returns their least cost.
double probe(const Denoising& problem, const double* x) {
  Supervision brief;
  brief.criteria = {{CriterionKind::max_iterations, kProbeIterations}};
  const ManifoldPointer image = make_power(problem.settings.base, problem.stencil.sites);
  const Vector answer(image->size);
  Monitor monitor(*image, brief, 0, {x}, answer);
  TvState state(problem);
  run_tv(problem, state, monitor, {});
  return monitor.outcome.fun;
}

// Where the start decides the minimum: the data, or the smoothing of them that promises most.
Vector best_start(const Denoising& problem, Monitor& monitor) {
  const Index size = problem.graph.sites * problem.base.size;
  Vector best(size), next(size);
  monitor.write_start(best);
  if (!StartSmoother::may_help(problem, best)) return best;
  double least = probe(problem, best);
  StartSmoother smoother(problem);
  for (const double width : {0.0, 1.0, 2.0, 4.0}) {
    const bool extends = problem.model.beta > 0 && problem.weights.has_zeros;
    if (width == 0 && !extends) continue;
    monitor.write_start(next);
    smoother.smooth(width, next);
    if (extends) extend_into_holes(problem, next);
    const double cost = probe(problem, next);
    if (cost < least) least = cost, std::swap(best, next);
  }
  return best;
}

// Plain denoising is cheap enough to be finished from the data, and then from other starts.
void try_other_starts(const Denoising& problem, const TvState& state, Monitor& monitor,
                      const std::function<void()>& run) {
  const Status status = monitor.outcome.status;
  const bool is_stuck = status == Status::stalled || status == Status::non_finite;
  if (!is_stuck && (status != Status::converged || problem.base.is_hadamard())) return;
  const Vector other(problem.graph.sites * problem.base.size);
  if (constant_is_better(problem, monitor.accuracy(), monitor.outcome.fun, other)) {
    std::fill_n(state.fluxes.data(), problem.stencil.difference_rows * problem.n, 0.0);
    monitor.go_on_from(other, run);
  }
  if (!monitor.chose_start() || monitor.outcome.status == Status::callback) return;
  monitor.write_start(other);
  if (!StartSmoother::may_help(problem, other)) return;
  // The two minima agree in most places, so the fluxes of the first are a good start.
  StartSmoother(problem).smooth(kFirstOrderWidth, other);
  monitor.go_on_from(other, run);
}

void denoise(const Denoising& problem, Monitor& monitor, bool takes_single_steps) {
  const bool is_plain = problem.model.is_plain();
  const bool probes =
      !is_plain && monitor.chose_start() && !problem.base.is_hadamard() && monitor.has_room_for(1);
  const Vector start = probes ? best_start(problem, monitor) : Vector();
  TvState state(problem);
  if (!takes_single_steps && !monitor.has_answer() && solve_chain(problem, state, monitor)) return;
  const auto run = [&] {
    run_tv(
        problem, state, monitor,
        {takes_single_steps, monitor.is_given_start() ? FirstFluxes::seeded : FirstFluxes::kept});
  };
  probes ? monitor.start_from(start, run) : run();
  if (is_plain) try_other_starts(problem, state, monitor, run);
}

// The term is the fidelity, which checks the same samples and gives the start. That start refuses
// a part of the graph that has no sample.
Solver plan_denoising(const Manifold&, ProblemSettings& settings) {
  const SampleSettings image(settings, false);
  const bool isotropic = settings.flag("isotropic"), single = settings.flag("single_steps");
  const Fidelity fidelity =
      settings.flag("distance_fidelity") ? Fidelity::distance : Fidelity::squared;
  return [=, &alpha = settings.numbers("alpha"), &beta = settings.numbers("beta")](
             Index k, Term& term, Term*, Monitor& monitor) {
    const Samples data = image.samples(k);
    const TvModel model{*alpha.at(k), *beta.at(k), isotropic, fidelity};
    if (!monitor.chose_start() && data.weights)
      required(term.offers.start).start(Vector(image.sites * image.base->size));
    if (model.is_plain() && !single && solve_line(image, data, model.alpha, monitor)) return;
    denoise(Denoising(image, data, model), monitor, single);
  };
}
const SolverRegistration kDenoising{"denoising", plan_denoising};

}  // namespace
}  // namespace rprox
