#include "solvers/objective.hpp"

#include "solvers/ridges.hpp"

namespace rprox {

Objective::Objective(const Manifold& space, Term& g, Term* h, Monitor& monitor)
    : manifold(space), scales(g.scales()), g_(g), h_(h), monitor_(monitor) {
  g.set_accuracy(monitor.accuracy());
}

bool Objective::begin(Iterate& at) {
  monitor_.write_start(at.x);
  if (!manifold.contains(at.x)) return fail(Fault::step);
  if (h_ && h_->evaluate(at.x, nullptr).value == kInfinity) {
    required(h_->offers.prox).prox(at.x, 1, at.gradient);
    std::swap(at.x, at.gradient);
    if (!manifold.contains(at.x)) return fail(Fault::prox);
  }
  return evaluate(at, true) && ensure_gradient(at);
}

bool Objective::evaluate(Iterate& at, bool known_on_manifold) {
  if (!known_on_manifold && !manifold.contains(at.x)) return fail(Fault::step);
  ++monitor_.outcome.evaluations;
  at.has_gradient = false;
  at.g = g_.evaluate(at.x, g_.gradient_is_free() ? at.gradient.data() : nullptr);
  at.h = h_ ? h_->evaluate(at.x, nullptr).value : 0;
  return std::isfinite(at.value()) || fail(Fault::value);
}

bool Objective::ensure_gradient(Iterate& at) {
  if (at.has_gradient) return true;
  if (!g_.gradient_is_free()) g_.gradient(at.x, at.gradient);
  if (!all_finite(manifold.size, at.gradient)) return fail(Fault::gradient);
  if (at.g.kink_weight > 0) choose_subgradient(at);
  return at.has_gradient = true;
}

bool Objective::forward_backward(const double* x, const double* gradient, double step,
                                 double* out) {
  const Index size = manifold.size;
  const Vector v(size), z(h_ ? size : 0);
  scale(size, -step, gradient, v.data());
  if (!all_finite(size, v)) return fail(Fault::step);
  manifold.move(x, v, h_ ? z.data() : out);
  if (!h_) return true;
  if (!manifold.contains(z)) return fail(Fault::step);
  required(h_->offers.prox).prox(z, step, out);
  return manifold.contains(out) || fail(Fault::prox);
}

bool Objective::proximal_move(const Iterate& at, double step, double* out) {
  if (!h_) return scale<double>(manifold.size, -step, at.gradient, out), true;
  const Vector target(manifold.size);
  if (!forward_backward(at.x, at.gradient, step, target)) return false;
  manifold.displacement(at.x, target, out);
  return true;
}

bool Objective::gradient_nearby(const Iterate& at, const double* move, double* out) {
  const Fault earlier = fault;
  Iterate near(manifold.size);
  manifold.move(at.x, move, near.x);
  if (h_ && manifold.contains(near.x) && h_->evaluate(near.x, nullptr).value == kInfinity) {
    required(h_->offers.prox).prox(near.x, 1, near.gradient);
    std::swap(near.x, near.gradient);
  }
  const bool found = evaluate(near) && ensure_gradient(near);
  if (found) manifold.transport(1, near.x.data(), at.x.data(), near.gradient.data(), 1, out);
  fault = earlier;
  return found;
}

void Objective::advance(const double* x, double* move, double* to, bool roughly) const {
  roughly ? manifold.move_roughly(x, move, to) : manifold.move(x, move, to);
  if (manifold.offers.linear) manifold.displacement(x, to, move);
}

// At a kink the subgradients fill a ball around the gradient of the rest. This picks the one
// that comes closest to certifying optimality.
void Objective::choose_subgradient(Iterate& at) {
  const Index size = manifold.size;
  const double radius = at.g.kink_weight;
  double* gradient = at.gradient;
  const auto shortening = [&](const double* v) {
    return std::min(1.0, radius / manifold.norm_at(at.x, v));
  };
  if (!h_) return scale(size, 1 - shortening(gradient), gradient, gradient);

  // Projected gradient steps on the squared gradient mapping.
  const Vector rest(size), pick(size, 0.0), moved(size), mapping(size);
  copy(size, gradient, rest.data());
  // The step is as short as rounding allows, so that it crosses no kink of h on the way.
  const double longest =
      0.1 / (at.g.hessian_scale + radius / (scales.length > 0 ? scales.length : 1));
  const double step =
      std::clamp(10 * manifold.resolution(at.x) / monitor_.accuracy(), 1e-5 * longest, longest);
  double last_norm = kInfinity;
  for (int round = 0; round < 500 && forward_backward(at.x, gradient, step, moved); ++round) {
    checkpoint();
    manifold.log(1, at.x.data(), moved.data(), mapping);
    const double norm = manifold.norm_at(at.x, mapping);
    if (!(norm < (1 - 1e-9) * last_norm)) break;
    last_norm = norm;
    add_scaled(size, 1 / step, mapping.data(), pick.data());
    scale(size, shortening(pick), pick.data(), pick.data());
    combine(size, 1, rest, 1, pick, gradient);
  }
}

bool Objective::accept(Iterate& at) {
  recent_size_ = std::max(std::abs(at.value()), 0.5 * recent_size_);
  if (h_ || !manifold.may_be_cut(at.g.farthest)) return false;
  const double small = std::max(monitor_.tolerance(), 1e-8 * monitor_.units.residual);
  return manifold.norm_at(at.x, at.gradient) <= small && leave_ridge(at);
}

bool Objective::leave_ridge(Iterate& at) {
  const Evaluation& g = at.g;
  if (!manifold.may_be_cut(g.farthest) || g.farthest == 0 || (h_ && g.kink_weight > 0))
    return false;
  // The probe stays well clear of other kinks, and the Hessian is known to a factor of 10.
  const double width = std::min(kRidgeWidth * manifold.ridge_unit(), 1e-3 * g.nearest_distance);
  const double least_jump = 10 * width * (g.hessian_scale + g.kink_weight) + monitor_.tolerance();
  const auto nearby = [&](const double* move, double* out) {
    return gradient_nearby(at, move, out);
  };
  return find_side_of_ridge(manifold, at.x, nearby, {width, least_jump, g.kink_weight},
                            at.gradient);
}

double Objective::margin(const Iterate& a, const Iterate& b) const {
  // Recent costs count too: one that has fallen to zero by cancellation keeps their error.
  const double size = std::abs(a.g.value) + std::abs(a.h) + recent_size_;
  return 64 * kEpsilon * size +
         4 * (a.g.value_error + std::min(b.g.value_error, 4 * a.g.value_error));
}

bool Objective::is_rounding(double difference, const Iterate& a, const Iterate& b,
                            const double* move, double share) {
  noise_ = std::max(noise_, 64 * kEpsilon * std::abs(a.value()));
  if (std::abs(difference) <= share * margin(a, b)) return true;
  // Over a tiny move, no true cost falls by twice what its slope promises.
  const double slope = manifold.inner_at(a.x, a.gradient, move),
               surplus = slope - (b.g.value - a.g.value);
  const double noise = surplus > std::abs(slope) ? std::max(noise_, 2 * surplus) : noise_;
  if (!(std::abs(difference) <= noise) || !is_tiny(a.x, move)) return false;
  noise_ = noise;
  return true;
}

bool Objective::try_kink(const Iterate& current, bool struggling, Iterate& next) {
  const Index size = manifold.size;
  const double* kink = current.g.nearest_kink;
  const Evaluation& g = current.g;
  const bool dominates = nearest_point_dominates(g);
  if (!kink || !(dominates || struggling || monitor_.outcome.iterations >= 12)) return false;
  // The cost only falls, so no point needs a second try.
  for (const Vector& tried : tried_kinks_) {
    if (std::equal(kink, kink + size, tried.data())) return false;
  }
  copy(size, kink, tried_kinks_.emplace_back(size).data());
  manifold.project(1, kink, next.x);
  return evaluate(next) && next.value() <= current.value() + margin(current, next) &&
         ensure_gradient(next);
}

}  // namespace rprox
