#include "solvers/newton/measures.hpp"

namespace rprox {

Measures::Measures(Model& model) : model_(model), group_(model.group) {
  for (Field* field : {&forces, &own_forces, &metric, &step, &units_, &rounded_})
    *field = Field(group_, model.sites.dimension);
  for (const Part& part : model.parts) {
    OfPart& own = parts.emplace_back();
    RowScales& s = own.scales;
    for (Field* field :
         {&s.norms, &s.sizes, &s.units, &s.reach, &s.holds, &own.subgradients, &own.kinks})
      *field = Field(group_, part.is_kinked() ? part.rows->count : 0);
  }
}

void Measures::update(LaneMask is_lenient) {
  if (std::exchange(is_current_, true)) return;
  const Sites& sites = model_.sites;
  const Field &spans = model_.spans, &stiffness = model_.stiffness;
  const Lane cost_size = model_.cost_size;
  const Index packs = forces.packs;
  const auto add_forces = [&](bool of_constraints) {
    for (const Part& part : model_.parts) {
      if ((part.kind == RowKind::bounds) == of_constraints)
        part.map.jacobian->add_transposed(part.rows->multipliers, forces, true);
    }
  };
  for (Index p = 0; p < packs; ++p) forces[p] = magnitude(model_.smooth_gradient[p]);
  add_forces(false);
  own_forces.take(forces);
  add_forces(true);
  work = inner_product(group_, forces, sites.lengths);
  own_work = inner_product(group_, own_forces, sites.lengths);

  // Within a gradient, terms of about the stiffness times the length cancel.
  Lane most{}, most_felt{}, all{};
  for (Index p = 0; p < packs; ++p) {
    const Lane cancelling = stiffness[p] * sites.lengths[p];
    const Lane length = larger(sites.lengths[p], kComposite.row_floor * model_.least_extent);
    most_felt = larger(with_cancelling(own_forces[p], cancelling) * length, most_felt);
    forces[p] += cancelling;
    own_forces[p] += cancelling;
    most = larger(own_forces[p] * length, most);
    all += larger(own_forces[p], kComposite.force_floor * first_force) * length;
  }
  most = group_.largest(most), most_felt = group_.largest(most_felt);
  const Lane least = is_lenient ? lane_of(1) : Lane{};
  cost_unit =
      tolerance_unit(with_cancelling(cost_size, own_work),
                     larger(smaller(kComposite.force_floor * group_.sum(all), lane_of(1)), least));
  // A tighter barrier would leave the point singular to rounding.
  const LaneMask has_barrier = model_.cone_mu > 0.0;
  cost_unit = has_barrier ? larger(cost_unit, cost_size) : cost_unit;
  const Field inverse_units(group_, forces.count), inverse_forces(group_, forces.count);
  for (Index p = 0; p < packs; ++p) {
    // Near the edge of a cone all forces fade, so there the whole cost sets the unit.
    const Lane shared = most / spans[p];
    const Lane floor =
        larger(sites.in_cone[p] > 0.0 ? larger(most, cost_size) : kComposite.row_floor * shared,
               kComposite.force_floor * first_force);
    // Multipliers that only cancel each other must not loosen the tolerance.
    const Lane cancelling = stiffness[p] * sites.lengths[p];
    const Lane size = smaller(forces[p] - cancelling, larger(most_felt / spans[p], lane_of(1)));
    units_[p] = tolerance_unit(with_cancelling(size, cancelling), larger(floor, least));
    units_[p] = (has_barrier & (sites.in_cone[p] > 0.0)) ? larger(units_[p], floor) : units_[p];
    rounded_[p] = smaller(forces[p], larger(own_forces[p], shared) / kComposite.force_floor);
    inverse_units[p] = 1.0 / units_[p];
    inverse_forces[p] = 1.0 / larger(forces[p], floor);
    metric[p] = stiffness[p] + larger(forces[p], kComposite.force_floor * floor) / spans[p];
  }

  const Field ones(group_, forces.count), extents(group_, forces.count);
  for (Index p = 0; p < packs && model_.has_kinks; ++p)
    ones[p] = lane_of(1), extents[p] = sites.is_flat[p] > 0.0 ? model_.extent : lane_of(1);
  for (std::size_t k = 0; k < parts.size(); ++k) {
    if (!model_.parts[k].is_kinked()) continue;
    const RowScales& own = parts[k].scales;
    model_.parts[k].map.jacobian->multiply_magnitudes(
        {&ones, &sites.lengths, &extents, &inverse_units, &inverse_forces},
        {&own.norms, &own.sizes, &own.units, &own.reach, &own.holds});
    for (Index p = 0; p < own.units.packs; ++p) {
      // A row that nothing changes has no size at all.
      own.units[p] =
          own.norms[p] > 0.0 ? larger(row_unit(own.sizes[p], own.units[p]), least) : lane_of(1);
      own.holds[p] = 1.0 / own.holds[p];
    }
    if (group_.width == 1) {
      for (const Field* field : {&own.units, &own.holds})
        std::fill(field->data() + field->count, field->data() + field->packs * kLanes, 1.0);
    }
  }
}

Lane Measures::examine_rows(const Point& at) {
  Lane squares{}, worst{}, scaled_worst{}, gap{};
  for (std::size_t k = 0; k < parts.size(); ++k) {
    const Part& part = model_.parts[k];
    if (!part.is_kinked()) continue;
    const RowScales& scales = parts[k].scales;
    const Field &r = at.rows[k], gaps(group_, r.count), violations(group_, r.count);
    part.rows->settle(r, part.change, scales, parts[k].subgradients, gaps, parts[k].kinks);
    part.rows->violations(r, violations);
    for (Index p = 0; p < r.packs; ++p) {
      const Lane rounded = scales.sizes[p] + magnitude(r[p]);
      const Lane error = scaled_error(gaps[p], rounded, scales.units[p]);
      squares += error * error;
      gap += magnitude(parts[k].subgradients[p]) * gaps[p];
      worst = larger(violations[p], worst);
      scaled_worst = larger(scaled_error(violations[p], rounded, scales.units[p]), scaled_worst);
    }
  }
  complementarity = root(group_.sum(squares));
  violation_ = group_.largest(worst), scaled_violation_ = group_.largest(scaled_worst);
  duality_gap_ = group_.sum(gap);
  return complementarity;
}

void Measures::examine(const Point& at, LaneMask problems) {
  examine_rows(at);
  const Field gradient(group_, forces.count);
  const auto factors = [&](std::size_t k) -> const Field& {
    return model_.parts[k].is_kinked() ? parts[k].subgradients : model_.parts[k].rows->slope;
  };
  model_.combine_gradients(at, factors, problems, gradient);
  Lane squares{};
  for (Index p = 0; p < gradient.packs; ++p) {
    const Lane error = scaled_error(magnitude(gradient[p]), rounded_[p], units_[p]);
    squares += error * error;
    step[p] = -(gradient[p] = error > 0.0 ? gradient[p] : Lane{});
  }
  // A small gradient alone may belong to a long, gentle slope, so the gain of a step counts too.
  if (any(group_.sum(squares) != 0.0)) model_.system->solve(step);
  promise = magnitude(inner_product(group_, gradient, step)) + duality_gap_;
  stationarity =
      larger(scaled_error(promise, smaller(work, own_work / kComposite.force_floor), cost_unit),
             root(group_.sum(squares)));
}

CompositeErrors Measures::errors_of(Index lane) const {
  return {stationarity[lane], complementarity[lane], violation_[lane], scaled_violation_[lane]};
}

void Measures::list_multipliers(Index lane, std::vector<double>& out) const {
  out.clear();
  for (const OfPart& part : parts) {
    out.resize(out.size() + std::size_t(part.subgradients.count));
    part.subgradients.read(lane, 0, part.subgradients.count,
                           out.data() + out.size() - part.subgradients.count);
  }
}

}  // namespace rprox
