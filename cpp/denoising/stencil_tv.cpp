// Denoising with the norms of a Stencil. An iteration takes the logs and the exact forces, improves
// the solution of the flat problem that they pose, and moves by it. Fixed points satisfy the
// optimality conditions exactly.

#include "denoising/stencil_tv.hpp"

#include <numeric>

#include "denoising/tv_run.hpp"
#include "denoising/tv_starts.hpp"

namespace rprox {
namespace {

// Floats serve down to this residual, where all sizes lie within this range of each other.
constexpr double kLeastFloatResidual = 5e-7, kFloatRange = 1e8;
// Newton's method takes over once the primal-dual one has cost as much as so many of its steps.
constexpr double kNewtonSteps = 3, kNewtonStepsWhenNear = 30;
constexpr double kNear = 30;   // tolerances
constexpr double kGain = 0.9;  // of the least residual so far
constexpr Index kIdleInFloats = 4, kIdleForNewton = 25, kStencilStall = 50;
constexpr double kBendingSafety = 2, kMostBendingCut = 0.7, kMostBendingGrowth = 2;
constexpr double kLeastBending = 0.01, kMostBending = 1e3;
constexpr double kNearlyOpposite = 0.9;  // of the injectivity radius
constexpr double kLongestMove = 1;       // in units of the radius of curvature
constexpr Index kProbeIterations = 3;
constexpr PrimalDualSchedule kWarmSchedule{60, {0.03, 0.1}};

class StencilRun {
 public:
  StencilRun(const StencilProblem& problem, Monitor& monitor)
      : problem_(problem),
        stencil_(problem.stencil),
        base_(problem.base),
        monitor_(monitor),
        state_(problem),
        n(problem.n),
        size(base_.size) {}

  void run(bool is_warm) {
    monitor_.stall_window = kStencilStall;
    monitor_.write_start(state_.x);
    StencilJudge judge(problem_, monitor_, state_.x);
    if (is_warm) judge.examine(state_), seed_fluxes();
    for (Step step;; step = {1 / bending_, move()}) {
      StencilReport report = judge.examine(state_);
      if (report.residual <= monitor_.tolerance() && leave_ridges(report.gap))
        report = judge.examine(state_);
      ++monitor_.outcome.evaluations;
      if (report.residual == kInfinity)
        return monitor_.abandon(Status::non_finite, solver_ ? Fault::step : Fault::overflow);
      if (denoising_done(monitor_, judge, report, step)) return explain_stall(report.gap);
      adapt_bending();
      choose_solver(report);
      complete_stiffness();
      const FlatStep flat = solver_->advance(state_, report.gap);
      spent_ += flat.cost;
      expected_work_ = flat.work;
      bent_ = bent();
    }
  }

 private:
  enum class Method { floats, doubles, newton };

  // A start that the caller gives is taken for the solution of a similar problem, whose fluxes are
  // saturated wherever its differences do not vanish.
  void seed_fluxes() {
    schedule_ = kWarmSchedule;
    const double shortest = 10 * kShortestJump * problem_.samples.lengths.spread;
    stencil_.for_chunks(10 * double(n), [&](Index, Index first_block, Index end_block) {
      for (Index b = first_block; b < end_block; ++b) {
        const Stencil::Block block = stencil_.block(b);
        const DoubleRow* z = state_.differences + block.first_difference * n;
        DoubleRow* fluxes = state_.fluxes + block.first_difference * n;
        for (Index first = 0, end; first < block.differences; first = end) {
          end = stencil_.group_end(block, first);
          const Index rows = (end - first) * n;
          const DoubleRow length = row_products(rows, z + first * n, z + first * n).roots();
          for (Index k = first * n; k < end * n; ++k)
            fluxes[k] = z[k] * problem_.coefficients(block, k / n);
          const DoubleRow norm = row_products(rows, fluxes + first * n, fluxes + first * n).roots();
          for (Index k = first * n; k < end * n; ++k)
            fluxes[k] = if_positive(fluxes[k] / norm, at_most(norm, length - shortest));
        }
      }
    });
  }

  void explain_stall(const StencilGap& gap) const {
    if (monitor_.outcome.status == Status::stalled && problem_.needs_jacobi_fields &&
        base_.greatest_curvature > 0 &&
        gap.longest_link > kNearlyOpposite * base_.injectivity_radius)
      monitor_.abandon(Status::stalled, Fault::cut_locus);
  }

  // The flat problem only guesses what the curvature adds to the Hessian. The forces after a move
  // tell the truth along it, and the next guess is a safe multiple of that.
  void adapt_bending() {
    if (!(bent_ > 0)) return;
    const double work = stencil_.sum_over_blocks(double(n), [&](Index b) {
      DoubleRow sum = 0.0;
      for (Index i = 0; i < n; ++i) sum += state_.forces.at(b, i) * state_.moves.at(b, i);
      return sum.sum();
    });
    const double needed = 1 - (work - expected_work_) / bent_;
    bending_ *= std::clamp(kBendingSafety * needed, kMostBendingCut, kMostBendingGrowth);
    bending_ = std::clamp(bending_, kLeastBending, kMostBending);
  }

  // What the guess adds to the flat problem along its moves.
  double bent() const {
    if (problem_.curvature == 0) return 0;
    return stencil_.sum_over_blocks(double(n), [&](Index b) {
      DoubleRow square = 0.0;
      for (Index i = 0; i < n; ++i) square += state_.moves.at(b, i) * state_.moves.at(b, i);
      return (square * (state_.stiffness.at(b, 0) - problem_.fidelity_weights(stencil_.block(b))))
          .sum();
    });
  }

  bool suits_floats(const StencilGap& gap) const {
    const Denoising& samples = problem_.samples;
    const double spread = samples.lengths.spread, typical = problem_.typical_stiffness() * spread;
    const Denoising::Range& range = problem_.coefficient_range;
    const double heaviest = typical * (samples.weights.greatest / samples.weights.least);
    return gap.longest < kFloatRange * spread &&
           std::max(heaviest, range.greatest) < kFloatRange * std::min(typical, range.least);
  }

  void choose_solver(const StencilReport& report) {
    const bool is_nearer = report.residual < kGain * least_residual_;
    if (is_nearer) least_residual_ = report.residual;
    idle_ = is_nearer ? 0 : idle_ + 1;
    Method next = method_;
    if (method_ == Method::newton) {
      if (idle_ >= kIdleForNewton) next = Method::doubles, spent_ = -kNewtonSteps * spent_;
    } else if (spent_ >= (report.residual < kNear * monitor_.tolerance() ? kNewtonStepsWhenNear
                                                                         : kNewtonSteps) *
                             newton_step_cost(problem_)) {
      next = Method::newton;
    } else if (report.residual < kLeastFloatResidual || idle_ >= kIdleInFloats ||
               !suits_floats(report.gap)) {
      next = Method::doubles;
    }
    if (solver_ && next == method_) return;
    method_ = next;
    idle_ = 0;
    least_residual_ = kInfinity;
    solver_.reset();
    solver_ = next == Method::newton
                  ? make_stencil_newton(problem_)
                  : make_stencil_primal_dual(problem_, schedule_, next == Method::floats);
  }

  void complete_stiffness() const {
    stencil_.for_chunks(2, [&](Index, Index first, Index end) {
      for (Index b = first; b < end; ++b) {
        DoubleRow& stiffness = state_.stiffness.at(b, 0);
        stiffness = bending_ * stiffness + problem_.fidelity_weights(stencil_.block(b));
      }
    });
  }

  double move() const {
    const Vector squares(stencil_.chunks.count, 0.0);
    const double longest = kLongestMove / std::sqrt(problem_.curvature);
    stencil_.for_chunks(base_.cost, [&](Index chunk, Index first, Index end) {
      const Buffer<DoubleRow> moves(n);
      const Vector vectors(Stencil::kBlock * n), frames(Stencil::kBlock * size),
          next(Stencil::kBlock * size);
      for (Index b = first; b < end; ++b) {
        if (b % 64 == 0 || n > 6) checkpoint();
        const Stencil::Block block = stencil_.block(b);
        const Index count = block.sites;
        double* here = state_.x + block.first_site * size;
        for (Index i = 0; i < n; ++i) moves[i] = state_.moves.at(b, i);
        from_rows<double>(count, n, moves, vectors);
        base_.drop_normal_parts(count, {here, size}, vectors);
        for (Index k = 0; k < count && problem_.curvature > 0; ++k) {
          double* own = vectors + k * n;
          if (const double norm = length(n, own); norm > longest)
            scale(n, longest / norm, own, own);
        }
        squares[chunk] += dot(count * n, vectors.data(), vectors.data());
        base_.expand(count, vectors, frames);
        base_.exp(count, {here, size}, {frames, size}, next);
        copy(count * size, next.data(), here);
        for (Index t = 0; t < block.differences && base_.greatest_curvature > 0; ++t) {
          DoubleRow* flux = state_.fluxes + (block.first_difference + t) * n;
          from_rows(count, n, flux, vectors);
          base_.drop_normal_parts(count, {here, size}, vectors);
          to_rows(count, n, vectors, flux);
        }
      }
    });
    return std::sqrt(std::accumulate(squares.data(), squares + stencil_.chunks.count, 0.0));
  }

  // As TvRun::leave_ridges, for the points that the differences and the samples lead to.
  bool leave_ridges(const StencilGap& found) {
    if (!may_be_ridge(base_, found.longest) || found.cost >= cost_on_last_ridge_) return false;
    cost_on_last_ridge_ = found.cost * (1 - 1e-5);
    const Samples& data = problem_.samples.data;
    const Vector vectors(Stencil::kBlock * n), frame(size), end(size);
    bool moved = false;
    for (Index b = 0; b < stencil_.blocks; ++b) {
      checkpoint();
      const Stencil::Block block = stencil_.block(b);
      double* points = state_.x + block.first_site * size;
      for (Index t = stencil_.sample_links; t < block.differences; ++t) {
        from_rows(block.sites, n, state_.differences + (block.first_difference + t) * n, vectors);
        for (Index k = 0; k < block.sites; ++k) {
          if (!may_be_ridge(base_, length(n, vectors + k * n))) continue;
          base_.expand(1, vectors + k * n, frame);
          base_.exp(1, points + k * size, frame.data(), end);
          moved |= step_over_ridge(base_, points + k * size, end);
        }
      }
      for (Index k = 0, site = block.first_site; k < block.sites; ++k, ++site) {
        if (data.weight(site) > 0)
          moved |= step_over_ridge(base_, points + k * size, data.values + site * size);
      }
    }
    return moved;
  }

  const StencilProblem& problem_;
  const Stencil& stencil_;
  const Manifold& base_;
  Monitor& monitor_;
  const StencilState state_;
  const Index n, size;
  std::unique_ptr<FlatStencilSolver> solver_;
  Method method_ = Method::floats;
  PrimalDualSchedule schedule_;
  double spent_ = 0, bending_ = 1, bent_ = 0, expected_work_ = 0;
  double least_residual_ = kInfinity, cost_on_last_ridge_ = kInfinity;
  Index idle_ = 0;
};

// Takes a few iterations from `x`, and returns their least cost.
double probe(const StencilProblem& problem, const double* x) {
  Supervision brief;
  brief.criteria = {{CriterionKind::max_iterations, kProbeIterations}};
  const ManifoldPointer image = make_power(problem.samples.shared_base, problem.stencil.sites);
  const Vector answer(image->size);
  Monitor monitor(*image, brief, 0, {x}, answer);
  StencilRun(problem, monitor).run(false);
  return monitor.outcome.fun;
}

// Where the start decides the minimum: the data, or the smoothing of them that promises most.
Vector best_start(const StencilProblem& problem, const TvModel& model, Monitor& monitor) {
  const Denoising& samples = problem.samples;
  const Index size = samples.graph.sites * problem.base.size;
  Vector best(size), next(size);
  monitor.write_start(best);
  if (!StartSmoother::may_help(samples, best)) return best;
  double least = probe(problem, best);
  StartSmoother smoother(samples);
  for (const double width : {0.0, 1.0, 2.0, 4.0}) {
    const bool extends = model.beta > 0 && samples.weights.has_zeros;
    if (width == 0 && !extends) continue;
    monitor.write_start(next);
    smoother.smooth(width, next);
    if (extends) extend_into_holes(samples, model, next);
    const double cost = probe(problem, next);
    if (cost < least) least = cost, std::swap(best, next);
  }
  return best;
}

}  // namespace

void stencil_tv(const Denoising& samples, const TvModel& model, Monitor& monitor) {
  samples.require_ordinary_spread();
  const StencilProblem problem(samples, model);
  monitor.solves_nonconvex_problem = problem.needs_jacobi_fields;
  const auto run = [&] { StencilRun(problem, monitor).run(monitor.is_given_start()); };
  if (!monitor.chose_start() || problem.base.is_hadamard() || !monitor.has_room_for(1))
    return run();
  monitor.start_from(best_start(problem, model, monitor), run);
}

}  // namespace rprox
