#include "solvers/composite/lagrangian_judge.hpp"

namespace rprox {
namespace {

constexpr struct {
  unsigned probes = 3;          // a size is needed only to a factor of 2
  double probe_share = 1e-6;    // of the point, for differences
  double near = 0.1;            // of a coordinate; within that, the sizes still hold
  double test_sigma = 0.01;     // of its unit; a small one shows more of a wrong multiplier
  double visible_share = 1e-3;  // of the slope of a term, that rounding may hide
} kLagrangianJudge;

// Between 0.5 and 1.5 in magnitude, with a random sign.
double generic_factor(std::uint64_t& state) {
  state = state * 6364136223846793005u + 1442695040888963407u;  // Knuth's generator
  return (state >> 63 ? -1 : 1) * (0.5 + std::ldexp(double(state << 1 >> 12), -52));
}

void keep_largest(Index count, const double* values, double* largest) {
  for (Index i = 0; i < count; ++i) {
    if (std::isfinite(values[i])) largest[i] = std::max(largest[i], std::abs(values[i]));
  }
}

}  // namespace

LagrangianJudge::LagrangianJudge(Lagrangian& problem, Monitor& monitor, bool in_forces)
    : CompositeJudge(monitor),
      problem_(problem),
      manifold_(problem.manifold),
      size(manifold_.size),
      is_flat_(manifold_.offers.linear),
      is_relative_(monitor.has_default_rule()),
      in_forces_(in_forces),
      place_(size),
      forces_(size),
      cancelling_(size) {
  if (!in_forces) monitor.units.residual = 1;
  monitor.prefers_residual = true;
}

bool LagrangianJudge::is_measured_near(const double* x) const {
  const double floor = is_flat_ ? kComposite.row_floor * extent_ : length(size, x);
  for (Index i = 0; i < size; ++i) {
    if (std::abs(x[i] - place_[i]) > kLagrangianJudge.near * std::max(std::abs(x[i]), floor))
      return false;
  }
  return true;
}

void LagrangianJudge::measure(const Iterate& at) {
  const double* x = at.x;
  copy(size, x, place_.data());
  const double own = manifold_.offers.has_units ? manifold_.length_of(length(size, x)) : 1;
  least_extent_ = std::max(least_extent_,
                           kComposite.extent_floor * std::min(std::max(own, problem_.length), 1.0));
  extent_ = std::max(own, least_extent_);
  Hessian hessian(manifold_, x, kLagrangianJudge.probe_share * extent_);
  problem_.f.add_hessian(hessian, 1);
  const Vector v(size), product(size), ambient(size);
  const double spread = std::sqrt(double(manifold_.compressed_size()));
  zero<double>(size, forces_), zero<double>(size, cancelling_);
  rows_.clear();
  for (const Split& split : problem_.splits)
    rows_.push_back({Vector(split.outputs, 0.0), Vector(split.outputs, 0.0)});
  const auto keep_force = [&](const double* force, double* largest) {
    const double norm = is_flat_ ? 0 : manifold_.norm_at(x, force);
    is_flat_ ? keep_largest(size, force, largest) : keep_largest(1, &norm, largest);
  };
  const auto keep_changes = [&](Vector RowSizes::* field) {
    const double* u = hessian.aim(v);
    for (std::size_t k = 0; k < rows_.size(); ++k) {
      const Split& split = problem_.splits[k];
      const Vector change(split.outputs);
      split.jacobian(hessian)(u, change);
      keep_largest(split.outputs, change, rows_[k].*field);
    }
  };
  keep_force(problem_.smooth_gradient, forces_);
  std::uint64_t state = 1;
  for (unsigned seed = 0; seed < kLagrangianJudge.probes; ++seed) {
    manifold_.generic_direction(x, seed, v);
    scale<double>(size, spread, v, v);
    keep_changes(&RowSizes::norms);
    for (Index i = 0; i < size; ++i) v[i] *= is_flat_ ? std::abs(x[i]) : extent_;
    keep_changes(&RowSizes::sizes);
    if (is_flat_ || seed == 0) {
      hessian.apply(v, product);
      scale<double>(size, is_flat_ ? 1 : 1 / spread, product, product);
      keep_force(product, cancelling_);
    }
    for (const Split& split : problem_.splits) {
      const Vector y(split.outputs);
      for (Index i = 0; i < split.outputs; ++i) y[i] = generic_factor(state) * split.lambda[i];
      zero<double>(size, ambient);
      split.map.vjp(x + split.offset, y, ambient + split.offset);
      manifold_.gradient_to_frame(1, x, ambient.data(), product);
      keep_force(product, forces_);
    }
  }
  // On a bent manifold, the normal part of a Euclidean gradient cancels too.
  if (manifold_.offers.embedded && !is_flat_)
    cancelling_[0] = std::max(cancelling_[0], length(size, hessian.euclidean_gradient));
  force_ = length(size, forces_) + length(size, cancelling_);
  if (first_force_ == 0) first_force_ = std::min(force_ > 0 ? force_ : problem_.slope, 1.0);
  force_ = std::max(force_, kComposite.force_floor * first_force_);
}

// lambda is a subgradient at F exactly if it is the prox of sigma h* at lambda + sigma F. Returns
// the cost.
double LagrangianJudge::row_errors(CompositeErrors& found) {
  const double resolution = is_flat_ ? 0 : manifold_.resolution(place_) / kEpsilon;
  double cost = problem_.smooth_part.value, force = 1;
  multipliers_.clear();
  for (std::size_t k = 0; k < rows_.size(); ++k) {
    const Split& split = problem_.splits[k];
    const Index count = split.outputs;
    const double *norms = rows_[k].norms, *sizes = rows_[k].sizes;
    const Vector errors(count), nearest(count), shares(count);
    const double typical = length(count, norms) / std::sqrt(double(count));
    for (Index i = 0; i < count; ++i) {
      const double own = split.conjugate->is_separable_constraint ? norms[i] : typical;
      shares[i] = own > 0 ? 1 / own / own : split.shares[i];
    }
    const double pull = split.slope > 0 ? std::min(split.slope, force_) : force_;
    const double sigma = kLagrangianJudge.test_sigma * pull / extent_;
    const double nearby = split.conjugate->prox(split.image, split.lambda, sigma, shares, errors);
    const double own =
        split.factor > 0 ? split.factor * split.h.evaluate(split.image, nullptr).value : 0;
    cost += own == kInfinity ? nearby : own;
    if (own == kInfinity) split.h.offers.prox->prox(split.image, 1, nearest);
    for (Index i = 0; i < count; ++i) {
      const double violation = own == kInfinity ? std::abs(nearest[i] - split.image[i]) : 0;
      const double gap = std::abs(errors[i] - split.lambda[i]) / sigma / shares[i];
      const double rounded = may_forgive_rounding(monitor_)
                                 ? std::abs(split.image[i]) + sizes[i] + norms[i] * resolution
                                 : 0;
      const double unit =
          norms[i] > 0 ? std::max<double>(row_unit(sizes[i], norms[i] * extent_), is_lenient_) : 1;
      errors[i] = scaled_error(std::max(gap, violation), rounded, is_relative_ ? unit : 1);
      found.violation = std::max(found.violation, violation);
      found.scaled_violation =
          std::max(found.scaled_violation, scaled_error(violation, rounded, unit));
    }
    found.complementarity = std::hypot(found.complementarity, length(count, errors));
    if (in_forces_) force = std::max(force, split.slope);
    multipliers_.insert(multipliers_.end(), split.lambda.data(), split.lambda + count);
  }
  found.complementarity *= force;
  return cost;
}

void LagrangianJudge::gradient_errors(const Iterate& at, CompositeErrors& found) {
  const double noise = std::sqrt(at.g.gradient_variance);
  const double norm = manifold_.norm_at(at.x, at.gradient) + noise;
  const Index count = is_flat_ ? size : 1;
  const bool is_absolute = !is_relative_ || in_forces_;
  // A large term must not hide a small one, so the weakest limits what large units loosen.
  double weakest = kInfinity, most = 0;
  for (const Split& split : problem_.splits) {
    if (split.slope > 0) weakest = std::min(weakest, split.slope);
  }
  const auto span = [&](Index i, double least) {
    return is_flat_ ? std::max(std::abs(at.x[i]), kComposite.row_floor * least) : 1;
  };
  for (Index i = 0; i < count; ++i)
    most = std::max(most, (forces_[i] + cancelling_[i]) * span(i, least_extent_));
  const Vector errors(count), beyond(count);
  const double resolution =
      is_flat_ ? 1 : std::max(manifold_.resolution(at.x) / kEpsilon / extent_, 1.0);
  double least_unit = kInfinity;
  for (Index i = 0; i < count; ++i) {
    const double floor = std::max({kComposite.row_floor * most / span(i, extent_),
                                   kComposite.force_floor * first_force_, double(is_lenient_)});
    const double own = std::min(with_cancelling(forces_[i], cancelling_[i]),
                                is_flat_ ? kInfinity : std::max(weakest, 1.0));
    const double unit = is_absolute ? 1 : tolerance_unit(own, std::min(floor, 1.0));
    const double error = is_flat_ ? std::abs(at.gradient[i]) : norm;
    const double rounded =
        (forces_[i] + cancelling_[i]) * resolution * (is_lenient_ ? std::sqrt(double(size)) : 0.25);
    errors[i] = error / unit;
    beyond[i] = scaled_error(error, rounded, unit);
    least_unit = std::min(least_unit, unit);
  }
  found.stationarity = length(count, errors) + (is_flat_ ? noise / least_unit : 0);
  gradient_unit_ =
      found.stationarity > 0 && norm < kInfinity ? norm / found.stationarity : least_unit;
  found.is_only_rounding = is_relative_ && length(count, beyond) <= monitor_.tolerance() &&
                           norm <= kLagrangianJudge.visible_share * weakest;
}

CompositeReport LagrangianJudge::examine(const Iterate& at, bool is_last_chance) {
  is_lenient_ = is_last_chance;
  if (extent_ == 0) measure(at);
  CompositeErrors found;
  double cost = row_errors(found);
  gradient_errors(at, found);
  // Sizes from elsewhere may steer the method, but they must not end it.
  const double residual =
      std::max(found.is_only_rounding ? 0 : found.stationarity, found.complementarity);
  const bool may_end = residual <= monitor_.tolerance() || is_last_chance || !is_relative_;
  const bool is_far =
      is_flat_ && !(std::abs(std::log(std::max(length(size, at.x), least_extent_) / extent_)) < 2);
  if (is_far ||
      (may_end && (!std::exchange(has_measured_at_end_, true) || !is_measured_near(at.x)))) {
    measure(at);
    cost = row_errors(found = {});
    gradient_errors(at, found);
  }
  CompositeReport report{CompositeJudge::examine(at.x, cost, found), found.stationarity,
                         found.complementarity};
  report.multipliers = &multipliers_;
  return report;
}

}  // namespace rprox
