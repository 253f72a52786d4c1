// Which solver denoises, and from which starts.

#include "denoising/tv_run.hpp"
#include "denoising/tv_starts.hpp"

namespace rprox {
namespace {

constexpr double kFirstOrderWidth = 1;  // of the smoothing of the second start

// The fidelity's start refuses a part of the graph that has no sample.
void require_samples(const SampleSettings& image, Samples data, Term& fidelity,
                     const Monitor& monitor) {
  if (!monitor.chose_start() && data.weights)
    required(fidelity.offers.start).start(Vector(image.sites * image.base->size));
}

void denoise_first_order(const SampleSettings& image, Samples data, double alpha, bool linearized,
                         Monitor& monitor) {
  if (linearized && exact_line_tv(image, data, alpha, monitor)) return;
  const Denoising problem(image, data, alpha);
  if (linearized && !monitor.has_answer() && exact_chain_tv(problem, monitor)) return;
  Vector fluxes;
  const auto iterate = [&] {
    if (linearized && linearized_tv(problem, monitor, fluxes)) return;
    fluxes = {};
    primal_dual_tv(problem, monitor);
  };
  iterate();
  const Status status = monitor.outcome.status;
  const bool is_stuck = status == Status::stalled || status == Status::non_finite;
  if (!is_stuck && (status != Status::converged || problem.base.is_hadamard())) return;
  const Vector other(problem.graph.sites * problem.base.size);
  if (constant_is_better(problem, monitor.accuracy(), monitor.outcome.fun, other)) {
    fluxes = {};
    monitor.go_on_from(other, iterate);
  }
  if (!monitor.chose_start() || monitor.outcome.status == Status::callback) return;
  monitor.write_start(other);
  if (!StartSmoother::may_help(problem, other)) return;
  // The two minima agree in most places, so the fluxes of the first are a good start.
  StartSmoother(problem).smooth(kFirstOrderWidth, other);
  monitor.go_on_from(other, iterate);
}

// The term is the fidelity, which checks the same samples and gives the start.
template <bool Linearized>
Solver plan_first_order(const Manifold&, ProblemSettings& settings) {
  return [image = SampleSettings(settings, false), &alpha = settings.numbers("alpha")](
             Index k, Term& fidelity, Term*, Monitor& monitor) {
    require_samples(image, image.samples(k), fidelity, monitor);
    denoise_first_order(image, image.samples(k), *alpha.at(k), Linearized, monitor);
  };
}
const SolverRegistration kLinearizedTv{"linearized_tv", plan_first_order<true>};
const SolverRegistration kPrimalDualTv{"primal_dual_tv", plan_first_order<false>};

Solver plan_stencil(const Manifold&, ProblemSettings& settings) {
  const SampleSettings image(settings, false);
  TvModel model{0, 0, settings.flag("isotropic"), settings.flag("distance_fidelity")};
  if (settings.given("successors")) {
    const IndexArray successors = settings.indices("successors");
    model.axes = successors.count / image.sites;
    model.successors = successors.data;
    model.axis_weights = settings.numbers("axis_weights", {model.axes}).data;
  }
  return [image, model, &alpha = settings.numbers("alpha"), &beta = settings.numbers("beta")](
             Index k, Term& fidelity, Term*, Monitor& monitor) {
    TvModel own = model;
    own.alpha = *alpha.at(k);
    own.beta = *beta.at(k);
    require_samples(image, image.samples(k), fidelity, monitor);
    if (own.is_plain())
      return denoise_first_order(image, image.samples(k), own.alpha, true, monitor);
    stencil_tv(Denoising(image, image.samples(k), std::max(own.alpha, own.beta)), own, monitor);
  };
}
const SolverRegistration kStencilTv{"stencil_tv", plan_stencil};

}  // namespace
}  // namespace rprox
