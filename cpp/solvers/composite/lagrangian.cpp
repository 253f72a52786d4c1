#include "solvers/composite/lagrangian.hpp"

namespace rprox {
namespace {

constexpr struct {
  unsigned row_probes = 4;        // directions; the norm of a row is needed only to a factor of 2
  double secant_share = 0.1;      // of the length, over which the rows are measured
  double stiffness_probe = 1e-6;  // of the length; short, since the Hessian is wanted at the point
  // Of what the live rows give a column on average. Others may come alive within the step.
  double least_diagonal = 1e-3;
  double flat_enough = 0.02;  // of the first slope; the model is no more accurate along a step
} kLagrangian;

// (F(x + h u) - F(x)) / h for a generic unit vector u. A long step also sees a map whose Jacobian
// vanishes at x.
void secant(const Manifold& manifold, Split& split, const double* x, unsigned seed, double step,
            double* out) {
  const Vector direction(manifold.size), move(manifold.size), point(manifold.size);
  manifold.generic_direction(x, seed, direction);
  for (int attempt = 0; attempt < 4; ++attempt, step *= -1e-2) {
    scale<double>(manifold.size, step, direction, move);
    manifold.move(x, move, point);
    split.map.value(point + split.offset, out);
    for (Index i = 0; i < split.outputs; ++i) out[i] = (out[i] - split.image[i]) / step;
    if (all_finite(split.outputs, out)) return;
  }
  zero(split.outputs, out);
}

}  // namespace

Split::Split(const Composite& composite)
    : Composite(composite),
      conjugate(make_conjugate(h, factor, outputs)),
      image(outputs),
      y(outputs, 0.0),
      lambda(outputs),
      rows(outputs, 1.0),
      shares(outputs, 1.0),
      columns(inputs, 0.0) {}

double Split::force_between(const double* a, const double* b) const {
  const Vector forces(outputs);
  for (Index i = 0; i < outputs; ++i) forces[i] = (a[i] - (b ? b[i] : 0)) * rows[i];
  return length(outputs, forces);
}

Operator Split::jacobian(const Hessian& hessian) const {
  if (map.has_jvp) {
    return [this, x = hessian.x](const double* u, double* out) {
      map.jvp(x + offset, u + offset, out);
    };
  }
  const auto value = [this](const double* x, double* out) { map.value(x + offset, out); };
  return hessian.derivative_of(value, outputs, image);
}

Lagrangian::Lagrangian(const Manifold& space, Term& smooth, Term* h)
    : manifold(space),
      f(smooth),
      pull(space.size),
      smooth_gradient(space.size),
      last_point_(space.size) {
  std::vector<Composite> composites;
  if (h) required(h->offers.composites).list_composites(1, composites);
  for (const Composite& composite : composites) splits.emplace_back(composite);
}

bool Lagrangian::visit(const double* x) {
  if (has_point_ && std::equal(x, x + manifold.size, last_point_.data())) return true;
  copy(manifold.size, x, last_point_.data());
  has_smooth_gradient_ = f.gradient_is_free();
  smooth_part = f.evaluate(x, has_smooth_gradient_ ? smooth_gradient.data() : nullptr);
  has_point_ = std::isfinite(smooth_part.value);
  for (Split& split : splits) {
    if (has_point_) split.map.value(x + split.offset, split.image);
    has_point_ = has_point_ && all_finite(split.outputs, split.image);
  }
  return has_point_;
}

Evaluation Lagrangian::evaluate(const double* x, double* out) {
  if (!visit(x)) return {kNaN};
  Evaluation sum = smooth_part;
  const double resolution = manifold.resolution(x);
  sum.value_error += kEpsilon * std::abs(sum.value);
  for (Split& split : splits) {
    const double h =
        split.conjugate->prox(split.image, split.y, split.sigma, split.shares, split.lambda);
    double squares = 0, size = 0;
    for (Index i = 0; i < split.outputs; ++i) {
      const double lambda = split.lambda[i] * split.rows[i], y = split.y[i] * split.rows[i];
      squares += (lambda - y) / split.sigma * (lambda + y);
      size += lambda / slope * (lambda / slope);
    }
    sum.value += h + 0.5 * squares;
    const double force = slope * std::sqrt(size);
    sum.value_error +=
        force * (resolution + kEpsilon * force / split.sigma) + 4 * kEpsilon * std::abs(h);
  }
  if (out) gradient(x, out);
  return sum;
}

void Lagrangian::gradient(const double* x, double* out) {
  if (!std::exchange(has_smooth_gradient_, true)) f.gradient(x, smooth_gradient);
  zero<double>(manifold.size, pull);
  for (Split& split : splits) {
    split.map.vjp(x + split.offset, split.lambda, out);
    add_scaled<double>(split.inputs, 1, out, pull + split.offset);
  }
  manifold.gradient_to_frame(1, x, pull.data(), out);
  add_scaled<double>(manifold.size, 1, smooth_gradient, out);
}

double Lagrangian::stiffness_at(const double* x) {
  const Vector direction(manifold.size), product(manifold.size);
  Hessian hessian(manifold, x, kLagrangian.stiffness_probe * length);
  f.add_hessian(hessian, 1);
  manifold.generic_direction(x, 0, direction);
  hessian.apply(direction, product);
  const double own = manifold.norm_at(x, product);
  const bool bends = manifold.offers.embedded && !manifold.offers.linear;
  const double bent = bends ? rprox::length(manifold.size, hessian.euclidean_gradient) : 0;
  return std::max(std::isfinite(own) ? own : 0, bent);
}

// Each constraint has its own units. Other functions of F mix its entries.
void Lagrangian::measure_rows(Split& split, const double* start) {
  const Index count = split.outputs;
  const Vector change(count);
  const double step = kLagrangian.secant_share * std::min(length, manifold.longest_step());
  zero<double>(count, split.rows);
  for (unsigned seed = 0; seed < kLagrangian.row_probes; ++seed) {
    secant(manifold, split, start, seed, step, change);
    for (Index i = 0; i < count; ++i) split.rows[i] = std::hypot(split.rows[i], change[i]);
  }
  const double coordinates = double(manifold.compressed_size());
  scale<double>(count, std::sqrt(coordinates / kLagrangian.row_probes), split.rows, split.rows);
  double typical = rprox::length(count, split.rows) / std::sqrt(double(count));
  if (!(typical > 0)) typical = 1;
  const bool by_row = split.conjugate->is_separable_constraint &&
                      !(split.map.is_identity && manifold.offers.embedded);
  for (Index i = 0; i < count; ++i) {
    // What the rounding of F explains is no slope.
    const bool is_flat = split.rows[i] * step <= 100 * kEpsilon * std::abs(split.image[i]);
    if (!by_row || is_flat) split.rows[i] = typical;
    split.shares[i] = 1 / split.rows[i] / split.rows[i];
  }
}

// A norm has subgradients of about h(v) / |v|, and bends on the scale of v.
void Lagrangian::measure_slope(Split& split, const double* start) {
  const Index count = split.outputs;
  const Vector v(count);
  secant(manifold, split, start, 0,
         kLagrangian.secant_share * std::min(length, manifold.longest_step()), v);
  combine(count, 1, split.image, length, v, v);
  const double size = rprox::length(count, v);
  double value = 0;
  for (int side = 0; side < 2 && split.factor > 0; ++side, scale<double>(count, -1, v, v))
    value = std::max(value, split.factor * std::abs(split.h.evaluate(v, nullptr).value));
  if (!(value > 0 && value < kInfinity && size > 0)) return;
  split.slope = value / size * split.rows[0];
  split.unit_sigma = split.slope * (split.rows[0] / size);
}

bool Lagrangian::calibrate(const double* start) {
  if (!visit(start)) return false;
  if (!std::exchange(has_smooth_gradient_, true)) f.gradient(start, smooth_gradient);
  if (!all_finite(manifold.size, smooth_gradient)) return false;
  const double gradient = manifold.norm_at(start, smooth_gradient);
  const double own =
      manifold.offers.has_units ? manifold.length_of(rprox::length(manifold.size, start)) : 1;
  length = own > 0 ? own : 1;
  stiffness = stiffness_at(start);
  for (Split& split : splits) measure_rows(split, start);
  if (manifold.offers.has_units) {
    // The point may have far to go: to the minimum of f, or to a zero of F.
    double way =
        stiffness > 0 ? std::min(gradient / stiffness, own > 0 ? 1e3 * own : kInfinity) : 0;
    for (Split& split : splits) {
      const Vector distances(split.outputs);
      copy<double>(split.outputs, split.image, distances);
      if (split.conjugate->is_separable_constraint) {
        split.h.offers.prox->prox(split.image, 1, distances);
        add_scaled<double>(split.outputs, -1, split.image, distances);
      }
      for (Index i = 0; i < split.outputs; ++i) distances[i] /= split.rows[i];
      const double share = std::min(1.0, double(manifold.size) / double(split.outputs));
      way = std::max(way, rprox::length(split.outputs, distances) * std::sqrt(share));
    }
    if (way > own) length = way;
    if (way > own && own > 0) {
      for (Split& split : splits) measure_rows(split, start);
    }
  }
  slope = std::max(gradient, stiffness * length);
  for (Split& split : splits) {
    measure_slope(split, start);
    slope = std::max(slope, split.slope);
  }
  if (!(slope > 0)) slope = 1;
  for (Split& split : splits) {
    if (split.slope == 0) split.unit_sigma = slope / length;
    split.map.gram(split.shares, split.columns);
  }
  return true;
}

LagrangianModel::LagrangianModel(Lagrangian& cost, const double* x, double probe, double& softness)
    : cost_(cost),
      manifold_(cost.manifold),
      hessian_(manifold_, x, probe),
      softness_(softness),
      add_penalties_([this](const double* u, double* out) {
        for (const Operator& penalty : penalties_) penalty(u, out);
      }) {
  const Index size = manifold_.size;
  cost.f.add_hessian(hessian_, 1);
  hessian_.add_euclidean(1, cost.pull, {});
  Vector diagonal(size, 0.0);
  for (const Split& split : cost.splits) {
    jacobians_.push_back(split.jacobian(hessian_));
    add_penalty(split, diagonal);
    if (split.map.is_linear) continue;
    const auto pull = [&split, size](const double* point, double* out) {
      zero(size, out);
      split.map.vjp(point + split.offset, split.lambda, out + split.offset);
    };
    const Vector here(size), none(size, 0.0);
    if (split.map.has_hessian_product) {
      hessian_.add_euclidean(1, none, [&split, size, x](const double* u, double* out) {
        zero(size, out);
        split.map.hessian_product(x + split.offset, split.lambda, u + split.offset,
                                  out + split.offset);
      });
      continue;
    }
    cost.splits.size() == 1 ? copy<double>(size, cost.pull, here) : pull(x, here);
    hessian_.add_euclidean(1, none, hessian_.derivative_of(pull, size, here));
  }
  choose_preconditioner(diagonal);
}

void LagrangianModel::add_penalty(const Split& split, double* diagonal) {
  const Index count = split.outputs, offset = split.offset;
  double* weights = weights_.emplace_back(count);
  const Operator derivative =
      split.conjugate->derivative(split.image, split.y, split.sigma, split.shares, weights);
  Index live = 0;
  for (Index i = 0; i < count; ++i) live += (weights[i] *= split.sigma * split.shares[i]) != 0;
  add_scaled<double>(split.inputs,
                     kLagrangian.least_diagonal * split.sigma * double(live + 1) / double(count),
                     split.columns, diagonal + offset);
  if (live == 0) return;
  // A few rows spread over all coordinates, and their diagonal says nothing about them.
  const bool is_spread = !split.map.is_identity && live < split.inputs;
  const Vector unused(is_spread ? split.inputs : 0, 0.0);
  const Operator gram = split.map.gram(weights, is_spread ? unused.data() : diagonal + offset);
  if (gram && !derivative) {
    return penalties_.push_back(
        [gram, offset](const double* u, double* out) { gram(u + offset, out + offset); });
  }
  penalties_.push_back([this, &split, weights, derivative, jacobian = jacobians_.back()](
                           const double* u, double* out) {
    const Vector image(split.outputs), bent(derivative ? split.outputs : 0), back(split.inputs);
    jacobian(u, image);
    if (derivative) {
      derivative(image, bent);
      scale<double>(split.outputs, split.sigma * *split.shares, bent, image);
    } else {
      for (Index i = 0; i < split.outputs; ++i) image[i] *= weights[i];
    }
    split.map.vjp(hessian_.x + split.offset, image, back);
    add_scaled<double>(split.inputs, 1, back, out + split.offset);
  });
}

// Jacobi's, for the penalties beside a smooth part that is a multiple of the identity. The manifold
// may know more of that part.
void LagrangianModel::choose_preconditioner(double* diagonal) {
  const Index size = manifold_.size;
  double average = 0;
  for (Index i = 0; i < size; ++i) average += diagonal[i] / double(size);
  if (!manifold_.offers.embedded || average == 0) return;
  const double floor = std::max({cost_.stiffness, softness_, kEpsilon * average});
  scaling_ = Vector(size);
  for (Index i = 0; i < size; ++i)
    scaling_[i] = std::sqrt((floor + average) / (floor + diagonal[i]));
  turn_apart_ = manifold_.weingarten_inverse(hessian_.x, hessian_.euclidean_gradient, average);
}

void LagrangianModel::precondition(double* v) {
  if (!scaling_) return;
  const Index size = manifold_.size;
  const Vector u(size);
  const auto rescale = [&] {
    for (Index i = 0; i < size; ++i) u[i] *= scaling_[i];
  };
  manifold_.from_frame(1, hessian_.x, v, u);
  rescale();
  if (turn_apart_) turn_apart_(u, u);
  rescale();
  manifold_.gradient_to_frame(1, hessian_.x, u.data(), v);
}

// The root of the slope along the tangent, with the kinks as they are.
double LagrangianModel::best_multiple(const double* step, double slope, double most) {
  if (cost_.splits.empty()) return 1;
  const Vector product(manifold_.size);
  hessian_.apply(step, product);
  const double bend = manifold_.inner_at(hessian_.x, step, product);
  softness_ = std::abs(bend) / manifold_.inner_at(hessian_.x, step, step);
  const double* u = hessian_.aim(step);
  std::vector<Vector> changes;
  for (std::size_t k = 0; k < jacobians_.size(); ++k)
    jacobians_[k](u, changes.emplace_back(cost_.splits[k].outputs));
  const auto slope_at = [&](double t) {
    double sum = slope + t * bend;
    for (std::size_t k = 0; k < changes.size(); ++k) {
      const Split& split = cost_.splits[k];
      const Vector image(split.outputs), lambda(split.outputs);
      combine(split.outputs, 1, split.image, t, changes[k], image);
      split.conjugate->prox(image, split.y, split.sigma, split.shares, lambda);
      add_scaled<double>(split.outputs, -1, split.lambda, lambda);
      sum += dot(split.outputs, lambda, changes[k]);
    }
    return sum;
  };
  double low = 0, high = kInfinity, low_slope = slope, high_slope = 0, t = std::min(1.0, most);
  for (int round = 0; round < 40; ++round) {
    const double here = slope_at(t);
    if (!(std::abs(here) > -kLagrangian.flat_enough * slope) || (here < 0 && t == most)) break;
    (here < 0 ? low : high) = t;
    (here < 0 ? low_slope : high_slope) = here;
    const double share =
        round % 3 == 2 ? 0.5 : std::clamp(low_slope / (low_slope - high_slope), 0.05, 0.95);
    t = high == kInfinity ? std::min(2 * t, most) : low + share * (high - low);
  }
  return t;
}

}  // namespace rprox
