#include "solvers/objective.hpp"

#include "solvers/kinks.hpp"
#include "solvers/ridges.hpp"

namespace rprox {
namespace {

constexpr double kCostRoundings = 128;  // a cost is a sum of many terms

}  // namespace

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
  if (at.g.kink_weight > 0) choose_subgradient(*this, at, monitor_.accuracy());
  return at.has_gradient = monitor_.has_taken_gradients = true;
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

bool Objective::accept(Iterate& at) {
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
  // The error at b is capped, so that a step into an ill-conditioned region must not pass as level.
  return kCostRoundings * kEpsilon * (std::abs(a.g.value) + std::abs(a.h)) +
         4 * (a.g.value_error + std::min(b.g.value_error, 4 * a.g.value_error));
}

bool Objective::is_rounding(double difference, const Iterate& a, const Iterate& b,
                            const double* move) {
  noise_ = std::max(noise_, kCostRoundings * kEpsilon * std::abs(a.value()));
  if (std::abs(difference) <= margin(a, b)) return true;
  // Over a tiny move, no true cost falls by twice what its slope promises.
  const double slope = manifold.inner_at(a.x, a.gradient, move),
               surplus = slope - (b.g.value - a.g.value);
  const double noise = surplus > std::abs(slope) ? std::max(noise_, 2 * surplus) : noise_;
  if (!(std::abs(difference) <= noise) || !is_tiny(a.x, move)) return false;
  noise_ = noise;
  return true;
}

}  // namespace rprox
