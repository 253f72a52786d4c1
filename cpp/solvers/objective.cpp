#include "solvers/objective.hpp"

namespace rprox {

Objective::Objective(const Manifold& manifold, Term& g, Term* h, Monitor& monitor)
    : manifold_(manifold), g_(g), h_(h), monitor_(monitor) {
  g.set_accuracy(monitor.accuracy());
}

bool Objective::begin(Iterate& at) {
  copy(manifold_.size, monitor_.start(), at.x.data());
  if (!manifold_.contains(at.x)) return fail(Fault::step);
  if (h_ && h_->evaluate(at.x, nullptr).value == kInfinity) {
    h_->prox(monitor_.start(), 1, at.x);
    if (!manifold_.contains(at.x)) return fail(Fault::prox);
  }
  if (!evaluate(at, true)) return false;
  monitor_.adopt_units(at.g);
  if (const double size = g_.gradient_scale(); size > 0) monitor_.adopt_cost_unit(size + at.h);
  return ensure_gradient(at);
}

bool Objective::evaluate(Iterate& at, bool known_on_manifold) {
  if (!known_on_manifold && !manifold_.contains(at.x)) return fail(Fault::step);
  ++monitor_.outcome.evaluations;
  at.has_gradient = false;
  at.g = g_.evaluate(at.x, g_.gradient_is_free() ? at.gradient.data() : nullptr);
  at.nearest_kink = g_.nearest_kink();
  at.h = h_ ? h_->evaluate(at.x, nullptr).value : 0;
  return std::isfinite(at.value()) || fail(Fault::value);
}

bool Objective::ensure_gradient(Iterate& at) {
  if (at.has_gradient) return true;
  if (!g_.gradient_is_free()) g_.gradient(at.x, at.gradient);
  if (!all_finite(manifold_.size, at.gradient)) return fail(Fault::gradient);
  if (at.g.kink_weight > 0) choose_subgradient(at);
  return at.has_gradient = true;
}

bool Objective::forward_backward(const double* x, const double* gradient, double step,
                                 double* out) {
  const Index size = manifold_.size;
  const Vector v(size), z(h_ ? size : 0);
  scale(size, -step, gradient, v.data());
  if (!all_finite(size, v)) return fail(Fault::step);
  if (h_ && h_->has_tangent_prox()) return h_->tangent_prox(x, v, step, out) || fail(Fault::step);
  manifold_.move(x, v, h_ ? z.data() : out);
  if (!h_) return true;
  if (!manifold_.contains(z)) return fail(Fault::step);
  h_->prox(z, step, out);
  return manifold_.contains(out) || fail(Fault::prox);
}

void Objective::advance(const double* x, double* move, double* to) const {
  manifold_.move(x, move, to);
  if (!manifold_.offers.unit_length) manifold_.displacement(x, to, move);
}

// At a kink the subgradients fill a ball around the gradient of the rest. This picks the one
// that comes closest to certifying optimality.
void Objective::choose_subgradient(Iterate& at) {
  const Index size = manifold_.size;
  const double radius = at.g.kink_weight;
  double* gradient = at.gradient;
  const auto shortening = [&](const double* v) {
    return std::min(1.0, radius / manifold_.norm_at(at.x, v));
  };
  if (!h_) return scale(size, 1 - shortening(gradient), gradient, gradient);

  // Projected gradient steps on the squared gradient mapping.
  const Vector rest(size), pick(size, 0.0), moved(size), mapping(size);
  copy(size, gradient, rest.data());
  // The step is as short as rounding allows, so that it crosses no kink of h on the way.
  const double longest =
      0.1 / (at.g.hessian_scale + radius / (at.g.length_unit > 0 ? at.g.length_unit : 1));
  const double step =
      std::clamp(10 * manifold_.resolution(at.x) / monitor_.accuracy(), 1e-5 * longest, longest);
  double last_norm = kInfinity;
  for (int round = 0; round < 500 && forward_backward(at.x, gradient, step, moved); ++round) {
    checkpoint();
    manifold_.log(1, at.x.data(), moved.data(), mapping);
    const double norm = manifold_.norm_at(at.x, mapping);
    if (!(norm < (1 - 1e-9) * last_norm)) break;
    last_norm = norm;
    add_scaled(size, 1 / step, mapping.data(), pick.data());
    scale(size, shortening(pick), pick.data(), pick.data());
    combine(size, 1, rest, 1, pick, gradient);
  }
}

bool Objective::done(const Iterate& at, double residual, double step, double moved,
                     bool at_rounding) {
  recent_size_ = std::max(std::abs(at.value()), 0.5 * recent_size_);
  residual += std::sqrt(at.g.gradient_variance);
  const bool stuck = residual >= std::exchange(last_residual_, residual);
  return monitor_.done({{at.value(), residual, step, moved},
                        at.x,
                        at.gradient,
                        margin(at, at),
                        at_rounding || (stuck && is_at_rounding(at, residual))});
}

// Huge coordinates, or the huge Hessian of a median of close points, turn the rounding of x into a
// residual above the tolerance. It is forgiven as far as the step 1 / Hessian is lost in that
// rounding, unless the tolerance asks for more digits of x than there are.
bool Objective::is_at_rounding(const Iterate& at, double residual) {
  constexpr double kRoundings = 8;
  const Evaluation& g = at.g;
  const double hessian = g.hessian_scale, tolerance = monitor_.tolerance();
  const bool has_units = !manifold_.offers.unit_length, is_median = at.nearest_kink != nullptr;
  if (!(hessian > 0 && residual > tolerance) || !(has_units || is_median)) return false;
  const double resolution = manifold_.resolution(at.x);
  const double finest = has_units ? kEpsilon * std::min(1.0, hessian * g.length_unit) : resolution;
  if (tolerance < kRoundings * finest) return false;

  const Vector move(manifold_.size), target(manifold_.size);
  scale(manifold_.size, -1 / hessian, at.gradient.data(), move.data());
  if (h_) {
    if (!forward_backward(at.x, at.gradient, 1 / hessian, target)) return false;
    manifold_.displacement(at.x, target, move);
  }
  const double mapping = hessian * manifold_.norm_at(at.x, move);
  // Right beside a data point the Hessian is huge, however far the median is.
  if (is_median && mapping > std::max(1e-3, kRoundings * resolution / g.value)) return false;
  const double summation =
      kRoundings * kEpsilon * std::sqrt(2 * std::abs(g.value)) * std::sqrt(hessian);
  const double left = hessian * manifold_.beyond_rounding(at.x, move, kRoundings) - summation;
  return left <= tolerance &&
         std::sqrt(g.gradient_variance) <= std::max(tolerance, kRoundings * hessian * resolution);
}

double Objective::margin(const Iterate& a, const Iterate& b) const {
  // Recent costs count too: one that has fallen to zero by cancellation keeps their error.
  const double size = std::abs(a.g.value) + std::abs(a.h) + recent_size_;
  return 64 * kEpsilon * size +
         4 * (a.g.value_error + std::min(b.g.value_error, 4 * a.g.value_error));
}

double Objective::excess_from_gradients(const Iterate& from, Iterate& to, const double* step) {
  if (!ensure_gradient(to)) return kNaN;
  const Vector arrival(manifold_.size);
  manifold_.transport(1, from.x.data(), to.x.data(), step, 1, arrival);
  return 0.5 * (manifold_.inner_at(to.x, to.gradient, arrival) -
                manifold_.inner_at(from.x, from.gradient, step));
}

bool Objective::try_kink(const Iterate& current, bool struggling, Iterate& next) {
  const Index size = manifold_.size;
  const double* kink = current.nearest_kink;
  const Evaluation& g = current.g;
  const bool dominates = nearest_point_dominates(g);
  if (!kink || !(dominates || struggling || monitor_.outcome.iterations >= 12)) return false;
  // The cost only falls, so no point needs a second try.
  for (const Vector& tried : tried_kinks_) {
    if (std::equal(kink, kink + size, tried.data())) return false;
  }
  copy(size, kink, tried_kinks_.emplace_back(size).data());
  manifold_.project(1, kink, next.x);
  return evaluate(next) && next.value() <= current.value() + margin(current, next) &&
         ensure_gradient(next);
}

}  // namespace rprox
