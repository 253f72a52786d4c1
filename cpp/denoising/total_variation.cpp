#include <optional>

#include "denoising/tv_run.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

constexpr struct {
  double tolerance = 1e-10,
         least_tolerance = 1e-6;  // the latter, if a run stalls short of the former
} kProx;

// Total variation as a term. Its weights are those of the model, which has no fidelity.
class TotalVariation final : public ProxTerm {
 public:
  TotalVariation(const GraphSettings& settings, const TvModel& model)
      : settings_(settings), model_(model), base_(*settings.base), size(base_.size) {}

  // With saturated fluxes, the forces are minus a subgradient.
  Evaluation evaluate(const double* x, double* gradient) override {
    prepare(x);
    const Index n = problem_->n;
    copy<double>(settings_.sites * size, x, state_->x);
    std::fill_n(state_->fluxes.data(), problem_->stencil.difference_rows * n, 0.0);
    const double value = TvJudge(*problem_, 0, x).examine(*state_, {0}).fun;
    const Vector vector(n);
    for (Index site = 0; gradient && site < settings_.sites; ++site) {
      for (Index i = 0; i < n; ++i)
        vector[i] = -problem_->cost_unit * state_->forces.plane(i)[site];
      base_.expand(1, vector, gradient + site * size);
    }
    return {value};
  }

  bool is_convex() const override {
    return base_.is_hadamard() && (model_.beta == 0 || base_.least_curvature == 0);
  }

  void prox(const double* x, double step, double* out) override {
    prepare(x);
    if (!fluxes_) fluxes_ = Buffer<DoubleRow>(problem_->stencil.difference_rows * problem_->n, 0.0);
    if (!(find_prox(settings_, model_, x, step, kProx.tolerance, x, fluxes_, out) <=
          kProx.least_tolerance))
      throw ProblemFailure("the prox of TotalVariation has not converged; denoise_tv tells why");
  }

  // Edges of one colour have a prox in closed form.
  Index pieces() const override {
    return model_.has_single_differences() ? Index(colors().size()) : 1;
  }

  // The ends of each edge approach each other, at most to its midpoint.
  Index prox_pieces(Index piece, Index, const double* x, double step, double* out) override {
    if (!model_.has_single_differences()) return prox(x, step, out), 1;
    const std::vector<Index>& edges = colors()[std::size_t(piece)];
    const Vector moves(settings_.sites * size, 0.0);
    Chunks(Index(edges.size()), base_.cost, base_.group).run([&](Index, Index first, Index count) {
      const Index* own = edges.data() + first;
      const Buffer<Index> ends(2 * count);
      const Vector logs(count * size);
      for (Index k = 0; k < count; ++k)
        ends[k] = graph_.ends[own[k]].tail, ends[count + k] = graph_.ends[own[k]].head;
      for (const Index side : {Index(0), count}) {
        const Items from(x, size, ends + side);
        base_.log(count, from, {x, size, ends + count - side}, logs);
        for (Index k = 0; k < count; ++k) {
          const double distance = base_.norm_at(from[k], logs + k * size),
                       reach = step * model_.alpha * graph_.weight(own[k]);
          scale<double>(size, distance > 2 * reach ? reach / distance : 0.5, logs + k * size,
                        moves + ends[side + k] * size);
        }
      }
    });
    Chunks(settings_.sites, base_.cost, base_.group).run([&](Index, Index first, Index count) {
      base_.exp(count, {x + first * size, size}, {moves + first * size, size}, out + first * size);
    });
    return 1;
  }

 private:
  void prepare(const double* x) {
    if (!problem_) state_.emplace(problem_.emplace(settings_, Samples{x, nullptr}, model_));
  }

  const std::vector<std::vector<Index>>& colors() const {
    if (colors_.empty()) colors_ = settings_.edges_by_color(graph_ = settings_.build());
    return colors_;
  }

  const GraphSettings settings_;
  const TvModel model_;
  const Manifold& base_;
  const Index size;
  std::optional<Denoising> problem_;
  std::optional<TvState> state_;
  Buffer<DoubleRow> fluxes_;  // of the last prox
  mutable Graph graph_{0};
  mutable std::vector<std::vector<Index>> colors_;
};

TermPlan plan_total_variation(const Manifold&, ProblemSettings& settings) {
  return {[&alpha = settings.numbers("alpha"), &beta = settings.numbers("beta"),
           isotropic = settings.flag("isotropic"), graph = GraphSettings(settings)](Index k) {
    const TvModel model{*alpha.at(k), *beta.at(k), isotropic, Fidelity::term};
    return ScaledTerm{1, std::make_unique<TotalVariation>(graph, model)};
  }};
}
const TermRegistration kTotalVariation{"total_variation", plan_total_variation};

}  // namespace
}  // namespace rprox
