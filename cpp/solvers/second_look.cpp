#include "solvers/second_look.hpp"

#include "runtime/call.hpp"
#include "terms/hessian.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

constexpr struct {
  // The search is brief beside the run. One that has descended has left most saddles by itself.
  Index products = 12, products_after_descent = 3, descent = 4, evaluations_per_product = 10;
  Index slope_products = 4;
  double probe_share = 1e-7;
  double least_curvature = 1e-5;  // of the largest; less may be an error of the differences
  double least_gain = 1e-9;       // of the cost
  double tolerances = 100;        // and times the tolerance, where a gradient promises the gain
  int shrinkings = 10, most_looks = 20;
  double far = 1e30;
  double edge_growth = 30;
  double edge_gain = 1e-7;  // of the cost
} kSecondLook;

class Surroundings {
 public:
  Surroundings(const Manifold& space, Term& g, Term* h, Monitor& monitor)
      : manifold(space),
        size(space.size),
        x(size),
        gradient(size),
        g_(g),
        h_(h),
        monitor_(monitor) {
    copy(size, monitor.answer(), x.data());
    at = g.evaluate(x, gradient);
    cost = at.value + (h ? h->evaluate(x, nullptr).value : 0);
    ++monitor.outcome.evaluations;
    const double own = manifold.offers.has_units
                           ? std::max(manifold.length_of(length(size, x)), g.scales().length)
                           : 1;
    extent = std::min(own > 0 ? own : 1, manifold.longest_step());
  }

  // Infinite where it is not defined. A point outside a constraint with a prox is moved inside.
  double cost_at(double* point) const {
    if (!manifold.contains(point)) return kInfinity;
    if (h_ && h_->offers.prox && h_->evaluate(point, nullptr).value == kInfinity) {
      const Vector outside(size);
      copy(size, point, outside.data());
      h_->offers.prox->prox(outside, 1, point);
    }
    ++monitor_.outcome.evaluations;
    const double penalty = h_ ? h_->evaluate(point, nullptr).value : 0;
    const double sum =
        penalty < kInfinity ? g_.evaluate(point, nullptr).value + penalty : kInfinity;
    return std::isnan(sum) ? kInfinity : sum;
  }

  double cost_along(const double* v, double t, double* point) const {
    const Vector move(size);
    scale(size, t, v, move.data());
    manifold.move(x, move, point);
    return cost_at(point);
  }

  // Conjugate gradients for the right side v. True if they meet negative curvature, whose direction
  // then replaces v; otherwise the solution does.
  bool solve(Hessian& hessian, Index rounds, double* v) const {
    const Vector rest(size), direction(size, 0.0), product(size);
    const double unit = manifold.norm_at(x, v);
    scale(size, 1 / unit, v, rest.data());
    zero(size, v);
    double previous = kInfinity, largest = 0;
    for (Index round = 0; round < rounds; ++round) {
      const double energy = manifold.inner_at(x, rest, rest);
      if (!(energy > 1e-12)) break;
      combine(size, 1, rest, energy / std::exchange(previous, energy), direction, direction);
      hessian.apply(direction, product);
      ++monitor_.outcome.evaluations;
      const double bend = manifold.inner_at(x, direction, product);
      const double curvature = bend / manifold.inner_at(x, direction, direction);
      if (curvature < -kSecondLook.least_curvature * largest)
        return copy<double>(size, direction, v), true;
      if (!(curvature > 0)) break;
      largest = std::max(largest, curvature);
      add_scaled<double>(size, unit * energy / bend, direction, v);
      add_scaled<double>(size, -energy / bend, product, rest);
    }
    return false;
  }

  const Manifold& manifold;
  const Index size;
  const Vector x, gradient;
  Evaluation at;
  double cost, extent;

 private:
  Term& g_;
  Term* h_;
  Monitor& monitor_;
};

bool find_lower_point(const Surroundings& here, Term& g, Term* h, Monitor& monitor, double* out) {
  const Manifold& manifold = here.manifold;
  const Index size = here.size;
  if (here.at.kink_weight > 0 || !std::isfinite(here.cost)) return false;
  Hessian hessian(manifold, here.x, kSecondLook.probe_share * here.extent);
  g.add_hessian(hessian, 1);
  const double least_gain = kSecondLook.least_gain * std::abs(here.cost) + 4 * here.at.value_error;
  const Vector v(size), point(size);
  // Doubles the step for as long as that gains.
  const auto follow = [&](double t, double cost) {
    copy<double>(size, point, out);
    const double longest = std::min(manifold.longest_step(), kSecondLook.far * here.extent);
    for (double next; 2 * std::abs(t) * manifold.norm_at(here.x, v) <= longest &&
                      (next = here.cost_along(v, t *= 2, point)) < cost - least_gain;
         cost = next) {
      copy<double>(size, point, out);
    }
    return true;
  };

  manifold.generic_direction(here.x, 0, v);
  const Index rounds =
      (monitor.outcome.iterations < kSecondLook.descent ? kSecondLook.products
                                                        : kSecondLook.products_after_descent) +
      monitor.outcome.evaluations / kSecondLook.evaluations_per_product;
  if (here.solve(hessian, std::min(rounds, manifold.compressed_size()), v)) {
    double t = here.extent / manifold.norm_at(here.x, v);
    for (int trial = 0; trial < 2 * kSecondLook.shrinkings; ++trial, t /= trial % 2 ? -1 : -4) {
      const double cost = here.cost_along(v, t, point);
      if (cost < here.cost - least_gain) return follow(t, cost);
    }
  }
  if (h || !manifold.offers.linear || !(length(size, here.gradient) > 0)) return false;
  scale<double>(size, -1, here.gradient, v);
  here.solve(hessian, kSecondLook.slope_products, v);
  const double gain = least_gain + kSecondLook.tolerances * monitor.tolerance();
  if (!(-dot(size, here.gradient, v) > gain)) return false;
  const double cost = here.cost_along(v, 1, point);
  return cost < here.cost - gain && follow(1, cost);
}

// Visits the factors that are cones and split no further.
void for_cones(Factor whole, const std::function<void(Factor)>& body) {
  if (!whole.manifold->offers.cone) return;
  const std::vector<Factor> factors = whole.manifold->factors();
  if (factors.empty()) body(whole);
  for (const auto& [manifold, offset, scale] : factors)
    for_cones({manifold, whole.offset + offset, whole.scale * scale}, body);
}

}  // namespace

void follow_hidden_descent(const Manifold& manifold, Term& g, Term* h, Monitor& monitor,
                           const std::function<void()>& run) {
  const Vector lower(manifold.size);
  double first_extent = 0;
  for (int look = 0; monitor.outcome.status == Status::converged; ++look) {
    const Surroundings here(manifold, g, h, monitor);
    if (look == 0) first_extent = here.extent;
    if (!find_lower_point(here, g, h, monitor, lower)) return;
    if (manifold.offers.linear &&
        length(manifold.size, lower) > 0.25 * kSecondLook.far * first_extent)
      return monitor.abandon(Status::unbounded);
    if (look == kSecondLook.most_looks) return monitor.abandon(Status::stalled);
    monitor.resume_from(lower, run);
  }
}

void check_edge(const Manifold& manifold, Term& g, Term* h, Monitor& monitor) {
  const Surroundings here(manifold, g, h, monitor);
  const Index size = here.size;
  if (here.at.kink_weight > 0 || !std::isfinite(here.cost)) return;
  const Vector euclidean(size, 0.0), inward(size, 0.0), outward(size, 0.0), point(size);
  double pull = 0;
  for_cones({&manifold, 0, 1}, [&](Factor factor) {
    const Manifold& cone = *factor.manifold;
    const Index n = cone.size, at = factor.offset;
    scale<double>(n, factor.scale, here.gradient + at, point);
    cone.gradient_from_frame(1, here.x + at, point.data(), euclidean + at);
    const double norm = length(n, euclidean + at), extent = length(n, here.x + at);
    if (!(norm > 0)) return;
    pull += norm * extent;
    scale<double>(n, -extent / norm, euclidean + at, point);
    cone.project(1, point.data(), inward + at);
    // The identity is longest, in the metric, where the point is nearest to singular.
    zero<double>(n, point);
    cone.project(1, point.data(), outward + at);
    cone.to_frame(1, here.x + at, outward + at, point);
    scale<double>(n, -factor.scale / length(n, point), point, outward + at);
  });
  const double gain = kSecondLook.edge_gain * std::abs(here.cost);
  if (!(pull > gain)) return;
  // The steps begin at a length of 1 in the metric, which at an inner minimum already costs more.
  const double level = here.cost + 16 * kEpsilon * std::abs(here.cost) + here.at.value_error;
  manifold.to_frame(1, here.x.data(), inward.data(), point);
  double t = 1 / manifold.norm_at(here.x, point);
  for (double cost = here.cost; cost <= level && t < kSecondLook.far;
       t *= kSecondLook.edge_growth) {
    combine(size, 1, here.x, t, inward, point);
    if ((cost = here.cost_at(point)) < here.cost - gain)
      return monitor.abandon(Status::stalled, Fault::edge);
  }
  if (!h && here.cost_along(outward, 1, point) <= level) monitor.outcome.fault = Fault::edge;
}

}  // namespace rprox
