// The accelerated proximal gradient method for a smooth term plus total variation. Its prox is the
// flat problem of tv_run.hpp, with minus the gradient as the pull and a bound on the Hessian as the
// stiffness. So each step takes the geometry once, and the fluxes last from one to the next.

#include "denoising/tv_moves.hpp"
#include "denoising/tv_run.hpp"

namespace rprox {
namespace {

constexpr struct {
  double probe = 1e-4;  // of the spread; the move that finds the first stiffness
  double safety = 1.1;  // of the stiffness over the curvature along the last move
  double most_easing = 0.5, easing_period = 1.5;  // of the stiffness, and of the iterations so far
  double too_soft = 2;           // a move that shows so many times the stiffness is taken back
  double most_growth = 10;       // of the stiffness then
  double momentum_delay = 3;     // Nesterov's momentum is age / (age + 3)
  double longest_carried = 0.5;  // radii of curvature; a longer step gives no momentum
  Index most_retreats = 200;     // from points where the term is not finite
} kDataTerm;

class SmoothDataTerm final : public DataTerm {
 public:
  SmoothDataTerm(Denoising& problem, Term& g, Monitor& monitor)
      : problem_(problem),
        stencil_(problem.stencil),
        base_(problem.base),
        g_(g),
        monitor_(monitor),
        n(problem.n),
        size(stencil_.sites * base_.size),
        last_x_(size),
        gradient_(size),
        last_pulls_(stencil_, n),
        steps_(stencil_, n) {
    g.set_accuracy(monitor.accuracy());
  }

  double evaluate(const TvState& state) override {
    const bool is_first = std::isnan(last_value_);
    double value = find_pulls(state.x, state.pulls);
    if (is_first && std::isnan(value)) return monitor_.abandon(Status::non_finite, fault_), kNaN;
    double stiffness = is_first ? first_stiffness(state) : problem_.least_stiffness;
    if (std::exchange(has_moved_, false) || std::isnan(value)) {
      const double seen = std::isnan(value) ? kInfinity : curvature(state);
      if (seen <= kDataTerm.too_soft * stiffness) {
        stiffness = std::max(stiffness, kDataTerm.safety * seen);
        stiffest_ = std::max(stiffest_, seen);
      } else if (std::isnan(value) && ++retreats_ > kDataTerm.most_retreats) {
        return monitor_.abandon(Status::non_finite, fault_), kNaN;
      } else {
        stiffness = std::min(kDataTerm.most_growth * stiffness, kDataTerm.safety * seen);
        copy<double>(size, last_x_, state.x);
        copy<double>(state.pulls.size(), last_pulls_.plane(0), state.pulls.plane(0));
        state.moves.clear(0, stencil_.blocks);
        value = last_value_, age_ = 0;
      }
    }
    // A stiffness that proves too low costs the momentum, so it may fall only ever more rarely.
    if (monitor_.outcome.iterations >= next_easing_) {
      next_easing_ = 1 + Index(kDataTerm.easing_period * double(next_easing_));
      stiffness = std::clamp(kDataTerm.safety * std::exchange(stiffest_, 0),
                             kDataTerm.most_easing * stiffness, stiffness);
    }
    // A gradient step stays within the radius of curvature, where the flat problem is a model.
    problem_.set_stiffness(std::max(stiffness, in_radii(state.pulls)));
    find_lengths(state);
    copy<double>(size, state.x, last_x_);
    copy<double>(state.pulls.size(), state.pulls.plane(0), last_pulls_.plane(0));
    return last_value_ = value;
  }

  // Only the extrapolated points are kept. With d the step between the results of two proxes, the
  // point moves by v + momentum d. Frames are continuous, so d needs no transport.
  void accelerate(const TvState& state) override {
    const double earlier = momentum();
    const double agreement = sum_over_rows([&](Index b, Index i) {
      const DoubleRow move = state.moves.at(b, i);
      return move * (steps_.at(b, i) = move + earlier * steps_.at(b, i));
    });
    const bool has_frames = base_.offers.frames && base_.offers.continuous_frames;
    age_ =
        agreement > 0 && has_frames && in_radii(steps_) < kDataTerm.longest_carried ? age_ + 1 : 0;
    for (Index i = 0; i < n; ++i)
      add_scaled(stencil_.sites, momentum(), steps_.plane(i), state.moves.plane(i));
    has_moved_ = true;
  }

 private:
  double momentum() const { return age_ / (age_ + kDataTerm.momentum_delay); }

  template <class Body>
  double sum_over_rows(const Body& body) const {
    return stencil_.sum_over_blocks(double(n), [&](Index b) {
      DoubleRow sum = 0.0;
      for (Index i = 0; i < n; ++i) sum += body(b, i);
      return sum.sum();
    });
  }

  // The longest of the vectors, in radii of curvature.
  double in_radii(const SiteField<double>& vectors) const {
    if (!(problem_.curvature > 0 && problem_.curvature < kInfinity)) return 0;
    DoubleRow longest = 0.0;
    for (Index b = 0; b < stencil_.blocks; ++b) {
      DoubleRow square = 0.0;
      for (Index i = 0; i < n; ++i) square += vectors.at(b, i) * vectors.at(b, i);
      longest = at_least(longest, square);
    }
    return std::sqrt(problem_.curvature * longest.greatest(0));
  }

  // Returns the value, or NaN.
  double find_pulls(const double* x, const SiteField<double>& pulls) {
    ++monitor_.outcome.evaluations;
    fault_ = Fault::step;
    if (!all_finite(size, x)) return kNaN;
    const double value = g_.evaluate(x, gradient_).value;
    fault_ = std::isfinite(value) ? Fault::gradient : Fault::value;
    if (!std::isfinite(value) || !all_finite(size, gradient_)) return kNaN;
    stencil_.for_chunks(double(base_.size), [&](Index, Index first, Index end) {
      const Vector vectors(Stencil::kBlock * n);
      const Buffer<DoubleRow> rows(n);
      for (Index b = first; b < end; ++b) {
        const Stencil::Block block = stencil_.block(b);
        base_.compress(block.sites, gradient_ + block.first_site * base_.size, vectors);
        to_rows<double>(block.sites, n, vectors, rows);
        for (Index i = 0; i < n; ++i) pulls.at(b, i) = rows[i] * (-1 / problem_.cost_unit);
      }
    });
    return value;
  }

  // The Hessian along the last move, weighted toward its stiff directions, which are those that
  // would make the iteration unstable.
  double curvature(const TvState& state) const {
    const auto change = [&](Index b, Index i) {
      return last_pulls_.at(b, i) - state.pulls.at(b, i);
    };
    const double changes =
        sum_over_rows([&](Index b, Index i) { return change(b, i) * change(b, i); });
    const double moves = sum_over_rows(
        [&](Index b, Index i) { return state.moves.at(b, i) * state.moves.at(b, i); });
    return moves > 0 ? std::sqrt(changes / moves) : 0;
  }

  double first_stiffness(const TvState& state);

  // A start may be constant, so the data are taken to be where the pulls lead.
  void find_lengths(const TvState& state) const {
    if (!base_.offers.has_units) return;
    const DataLengths of_point(base_, stencil_.sites, {state.x, nullptr}),
        of_pulls(base_, stencil_.sites, {gradient_, nullptr});
    const double spread = std::max(
        of_point.is_constant ? 0 : of_point.spread,
        of_pulls.is_constant ? 0 : of_pulls.spread / problem_.cost_unit / problem_.least_stiffness);
    if (spread > 0 && spread < kInfinity) problem_.lengths.spread = spread;
  }

  Denoising& problem_;
  const Stencil& stencil_;
  const Manifold& base_;
  Term& g_;
  Monitor& monitor_;
  const Index n, size;
  const Vector last_x_, gradient_;
  const SiteField<double> last_pulls_, steps_;
  double last_value_ = kNaN, age_ = 0;
  double stiffest_ = 0;  // of the curvatures since the last easing
  bool has_moved_ = false;
  Index retreats_ = 0, next_easing_ = 2;
  Fault fault_ = Fault::none;
};

// From a short move along the pulls. It is lengthened while rounding hides their change.
double SmoothDataTerm::first_stiffness(const TvState& state) {
  const Index entries = state.pulls.size();
  const double pull = length(entries, state.pulls.plane(0)) / std::sqrt(double(stencil_.sites));
  if (!(pull > 0)) return problem_.least_stiffness;
  copy<double>(size, state.x, last_x_);
  double way = kDataTerm.probe * problem_.lengths.spread, seen = 0;
  for (int round = 0; round < 10 && !(seen * way > 1e-10 * pull); ++round) {
    if (round > 0 && !base_.offers.linear) break;
    if (round > 0) way *= 1e8;
    scale(entries, way / pull, state.pulls.plane(0), state.moves.plane(0));
    move_sites(problem_, state, nullptr);
    seen = std::isnan(find_pulls(state.x, last_pulls_)) ? kInfinity : curvature(state);
    copy<double>(size, last_x_, state.x);
  }
  state.moves.clear(0, stencil_.blocks);
  find_pulls(state.x, state.pulls);
  return seen > 0 && seen < kInfinity ? kDataTerm.safety * seen : pull / problem_.lengths.spread;
}

Solver plan_data_term(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, &alpha = settings.numbers("alpha"), &beta = settings.numbers("beta"),
          isotropic = settings.flag("isotropic"),
          graph = GraphSettings(settings)](Index k, Term& g, Term*, Monitor& monitor) {
    const Vector start(manifold.size);
    monitor.write_start(start);
    Denoising problem(graph, {start, nullptr},
                      {*alpha.at(k), *beta.at(k), isotropic, Fidelity::term});
    TvState state(problem);
    SmoothDataTerm term(problem, g, monitor);
    run_tv(problem, state, monitor, {false, FirstFluxes::kept, &term});
  };
}
const SolverRegistration kDataTermSolver{"total_variation_with_term", plan_data_term};

}  // namespace
}  // namespace rprox
