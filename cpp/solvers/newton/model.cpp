#include "solvers/newton/model.hpp"

#include <numeric>

#include "solvers/judges/composite_judge.hpp"
#include "terms/hessian.hpp"

namespace rprox {
namespace {

constexpr struct {
  double factor_speed = 10;  // of a factorisation over the loops that build its matrix
  double cone_reach = 10;    // times the point's size, at which the cones' barrier is least
} kModel;

RowForm form_of(const Composite& composite) {
  RowForm form = required(composite.h.offers.rows).row_form();
  form.weight *= composite.factor;
  return form;
}

void list_composites(Term* h, std::vector<Composite>& found) {
  found.clear();
  if (h) required(h->offers.composites).list_composites(1, found);
}

}  // namespace

Part::Part(const Sites& sites, const Composite& first, const Limits& limits)
    : kind(form_of(first).kind),
      offset(first.offset),
      is_identity(first.map.is_identity),
      map(sites, first, kind == RowKind::total ? 0 : form_of(first).width, limits),
      change(sites.group, first.outputs) {
  const Index count = first.outputs, width = form_of(first).width;
  bool is_flat = is_identity;
  for (Index i = 0; is_flat && i < count; ++i) is_flat = sites.is_flat_entry(offset + i);
  rows = !is_kinked()              ? make_smooth_rows(sites.group, count, kind, width)
         : kind == RowKind::maxima ? make_maximum_rows(sites.group, count, width)
         : width > 1               ? make_norm_rows(sites.group, count, width)
                                   : make_kinks(sites.group, count, is_flat);
}

void Point::take(const Point& other, LaneMask problems) {
  x.take(other.x, problems);
  for (std::size_t k = 0; k < rows.size(); ++k) rows[k].take(other.rows[k], problems);
  smooth.value = problems ? other.smooth.value : smooth.value;
  smooth.size = problems ? other.smooth.size : smooth.size;
  log_determinant = problems ? other.log_determinant : log_determinant;
}

Model::Model(const Manifold& manifold, Group problems, const Problem& first, const double* point,
             const Limits& limits)
    : group(problems),
      sites(manifold, group, point, limits),
      is_curved(!sites.is_plain),
      limits_(limits),
      coupling_(first.g.coupling()),
      box_(sites),
      problems_(std::size_t(group.width)),
      unknowns_(std::size_t(sites.dimension)),
      pull_(group, manifold.size),
      smooth_pull_(group, manifold.size),
      cone_lean_(group, sites.has_cone ? manifold.size : 0) {
  std::iota(unknowns_.begin(), unknowns_.end(), 0);
  if (coupling_ == Coupling::all) smooth_cliques_.push_back({unknowns_.data(), sites.dimension});
  for (std::size_t k = 0; coupling_ == Coupling::within_sites && k < sites.list.size(); ++k)
    smooth_cliques_.push_back({&unknowns_[sites.list[k].first], sites.list[k].dimension});
  if (coupling_ != Coupling::none)
    smooth_probes_.emplace(sites.dimension, smooth_cliques_, limits.calls);
  list_composites(first.h, composites_);
  for (const Composite& composite : composites_) {
    const Part& part = parts.emplace_back(sites, composite, limits);
    has_fits |= part.is_fit() && (!part.map.is_linear || part.is_robust());
    has_robust_losses |= part.is_robust();
    has_kinks |= part.is_kinked();
    has_constraints |= part.kind == RowKind::bounds;
    is_curved |= !part.map.is_linear;
  }
  has_bent_fits =
      sites.has_bends && !smooth_probes_ &&
      std::all_of(parts.begin(), parts.end(), [](const Part& part) { return part.is_fit(); });
  for (Field* field : {&smooth_gradient, &gradient, &stiffness, &spans})
    *field = Field(group, sites.dimension);
}

Point Model::make_point() const {
  Point point{Field(group, sites.manifold.size), {}, {}};
  for (const Part& part : parts) point.rows.emplace_back(group, part.rows->count);
  return point;
}

void Model::load(Index lane, const Problem& problem, const Point& start) {
  problems_[lane] = &problem;
  list_composites(problem.h, composites_);
  const auto is_box = [](const Part& part) {
    return part.is_identity && part.kind == RowKind::bounds;
  };
  box_.clear(lane);
  for (std::size_t k = 0; k < parts.size(); ++k) {
    if (is_box(parts[k]))
      box_.add(lane, parts[k].offset, parts[k].rows->count, form_of(composites_[k]));
  }
  const Vector x(sites.manifold.size);
  problem.monitor.write_start(x);
  const bool is_inside = box_.enter(lane, x);
  start.x.write(lane, 0, sites.manifold.size, x);
  for (std::size_t k = 0; k < parts.size(); ++k) {
    parts[k].map.load(lane, composites_[k].map);
    parts[k].rows->load(lane, form_of(composites_[k]), is_inside && is_box(parts[k]));
  }
  group.set(sites.shears, lane, false);
  group.set(caution, lane, 1.0);
  problem.g.set_accuracy(problem.monitor.accuracy());
  group.set(is_convex, lane, problem.g.is_convex() && (!problem.h || problem.h->is_convex()));
  for (Lane* number : {&cone_mu, &cone_dual, &largest_extent_}) group.set(*number, lane, 0.0);
}

void Model::count(LaneMask problems, Index evaluations) const {
  group.for_each(problems, [&](Index lane) { monitor(lane).outcome.evaluations += evaluations; });
}

// The rows of a point outside the box are NaN, apart from those of the box.
LaneMask Model::evaluate(Point& at, LaneMask problems, bool is_final) {
  box_.hold(at.x);
  LaneMask inside = is_final ? problems & box_.contains(at.x) : problems;
  for (std::size_t k = 0; k < parts.size(); ++k) {
    if (!parts[k].is_identity) continue;
    parts[k].map.value(at.x, problems, at.rows[k]);
    if (!is_final) inside &= parts[k].rows->is_inside(at.rows[k]);
  }
  count(inside, 1);
  const Vector point(at.x.count);
  group.for_each(coupling_ == Coupling::none ? kNone : inside, [&](Index lane) {
    const Evaluation found = problems_[lane]->g.evaluate(at.x.of(lane, point), nullptr);
    group.set(at.smooth.value, lane, found.value);
    group.set(at.smooth.size, lane, std::abs(found.value) + found.value_error / (16 * kEpsilon));
  });
  LaneMask valid = inside & is_finite(at.smooth.value);
  for (std::size_t k = 0; k < parts.size(); ++k) {
    if (parts[k].is_identity) continue;
    const Field& rows = at.rows[k];
    parts[k].map.value(at.x, valid, rows);
    const LaneMask is_skipped = problems & ~valid;
    for (Index p = 0; any(is_skipped) && p < rows.packs; ++p)
      rows[p] = is_skipped ? lane_of(kNaN) : rows[p];
    if (group.width == 1) zero(rows.packs * kLanes - rows.count, rows.data() + rows.count);
    valid &= has_finite_entries(group, rows);
  }
  const LaneMask has_barrier = valid & (cone_mu > 0.0);
  if (any(has_barrier))
    at.log_determinant =
        has_barrier ? sites.log_determinant(at.x, has_barrier) : at.log_determinant;
  return valid;
}

ProbeSteps Model::probe_steps(const Point& at) const {
  return [this, &at](Index lane, double* out) { box_.probe_steps(at.x, spans, lane, out); };
}

LaneMask Model::differentiate(const Point& at, LaneMask problems) {
  if (!any(problems)) return problems;
  sites.visit(at.x, problems);
  Lane largest{};
  for (Index p = 0; p < spans.packs; ++p)
    largest = larger(sites.lengths[p] * sites.is_flat[p], largest);
  largest = group.largest(largest);
  largest_extent_ = problems ? larger(largest, largest_extent_) : largest_extent_;
  least_extent = kComposite.extent_floor *
                 (largest_extent_ > 0.0 ? smaller(largest_extent_, lane_of(1)) : lane_of(1));
  extent = largest_extent_ > 0.0 ? larger(largest, least_extent) : lane_of(1);
  for (Index p = 0; p < spans.packs; ++p) {
    spans[p] = sites.is_flat[p] > 0.0 ? larger(sites.lengths[p], kComposite.row_floor * extent)
                                      : lane_of(1);
  }

  const Vector point(at.x.count), frame(at.x.count), coordinates(sites.dimension);
  group.for_each(coupling_ == Coupling::none ? kNone : problems, [&](Index lane) {
    problems_[lane]->g.gradient(at.x.of(lane, point), frame);
    sites.from_frame(lane, frame, coordinates);
    smooth_gradient.write(lane, 0, sites.dimension, coordinates);
  });
  for (Part& part : parts) {
    needs_analysis_ |= part.map.differentiate(at.x, problems, probe_steps(at));
    count(problems, part.map.jacobian_calls());
  }
  return problems & has_finite_entries(group, smooth_gradient);
}

Lane Model::cost(const Point& at) const {
  Lane sum = at.smooth.value;
  for (std::size_t k = 0; k < parts.size(); ++k) sum += parts[k].rows->cost(at.rows[k]);
  return sum;
}

Merit Model::cone_merit(const Point& at) const {
  const LaneMask is_raised = cone_mu > 0.0;
  if (!any(is_raised)) return {};
  const Lane own = cone_mu * (inner_product(group, cone_lean_, at.x) - at.log_determinant);
  return {is_raised ? own : Lane{}, is_raised ? magnitude(own) : Lane{}};
}

Merit Model::merit(const Point& at) const {
  Merit sum = at.smooth;
  for (std::size_t k = 0; k < parts.size(); ++k) sum += parts[k].rows->merit(at.rows[k]);
  return sum += cone_merit(at);
}

void Model::raise_cone_barrier(const Point& at, LaneMask problems) {
  sites.shears |= problems;
  sites.cone_axes(at.x, 1 / kModel.cone_reach, problems, cone_lean_);
}

void Model::combine_gradients(const Point& at, const std::function<const Field&(std::size_t)>& y,
                              LaneMask problems, const Field& out) const {
  pull_.clear();
  for (std::size_t k = 0; k < parts.size(); ++k) parts[k].map.pull(at.x, y(k), problems, pull_);
  out.take(smooth_gradient);
  sites.add_gradient(pull_, out);
}

Merit Model::linearise(const Point& at, LaneMask problems, LaneMask exact) {
  Merit sum = at.smooth;
  cost_size = sum.size;
  for (std::size_t k = 0; k < parts.size(); ++k) {
    const Merit own = parts[k].rows->linearise(at.rows[k], exactness(exact));
    sum += own;
    if (parts[k].kind != RowKind::bounds) cost_size += own.size;
  }
  find_gradient(at, problems);
  return sum += cone_merit(at);
}

void Model::find_gradient(const Point& at, LaneMask problems) {
  combine_gradients(
      at, [&](std::size_t k) -> const Field& { return parts[k].rows->slope; }, problems, gradient);
  const LaneMask is_raised = cone_mu > 0.0;
  if (!any(is_raised)) return;
  const Field lean(group, gradient.count);
  sites.add_gradient(cone_lean_, lean);
  for (Index p = 0; p < gradient.packs; ++p)
    gradient[p] += is_raised ? cone_mu * (lean[p] - sites.identity[p]) : Lane{};
}

void Model::analyse() {
  double work = sites.work, entries = double(sites.manifold.size);
  Index calls = smooth_probes_ ? smooth_probes_->count() : 0;
  for (const Part& part : parts) {
    work += part.map.work(), entries += double(part.map.entries());
    calls += part.map.jacobian_calls() + part.map.hessian_calls();
  }
  if (calls > limits_.calls) throw TooLarge{};
  limits_.require(entries, work, entries);
  // A factor with e entries takes at least e^2 / n multiplications.
  const double most_work = kModel.factor_speed * limits_.allowed_work(entries);
  system.emplace(sites,
                 std::min(limits_.entries, std::sqrt(2 * most_work * double(sites.dimension))));
  for (const Unknowns clique : smooth_cliques_) system->couple(clique, clique);
  for (const Part& part : parts) part.map.couple(*system);
  system->analyse(most_work);
  for (Part& part : parts) part.map.find_places(*system);
}

void Model::add_smooth_hessian(const Point& at, Index lane) {
  const Vector room(at.x.count), frame(at.x.count), image(at.x.count), steps(sites.dimension);
  Hessian hessian(sites.manifold, at.x.of(lane, room), 0);
  problems_[lane]->g.add_hessian(hessian, 1);
  hessian.leave_out_bending();
  smooth_pull_.write(lane, 0, at.x.count, hessian.euclidean_gradient);
  const auto product = [&](const double* v, double* out) {
    sites.to_frame(lane, v, frame);
    hessian.apply(frame, image);
    sites.from_frame(lane, image, out);
  };
  box_.probe_steps(at.x, spans, lane, steps);
  smooth_probes_->add(product, steps, *system, lane);
}

void Model::add_bending(const Point& at, LaneMask problems) {
  if (has_kinks || smooth_probes_) {
    pull_.take(smooth_pull_);
    for (const Part& part : parts) part.map.pull(at.x, part.rows->multipliers, problems, pull_);
  }
  sites.bend(at.x, pull_, problems, [&](Index site, Index lane, const double* block) {
    system->add_to_site(site, lane, block);
  });
}

void Model::assemble(const Point& at, LaneMask problems, LaneMask exact, LaneMask paying,
                     LaneMask unbent) {
  const auto curving = [&](const Part& part) {
    return part.is_fit() ? problems & exact : problems;
  };
  for (Part& part : parts)
    needs_analysis_ |= part.map.find_hessian(at.x, part.rows->multipliers, curving(part));
  if (std::exchange(needs_analysis_, false)) analyse();
  system->matrix.clear();
  if (smooth_probes_) {
    group.for_each(problems, [&](Index lane) { add_smooth_hessian(at, lane); });
    count(paying, smooth_probes_->count());
  }
  for (Part& part : parts) {
    part.map.add_hessian(at.x, part.rows->multipliers, curving(part), probe_steps(at), *system);
    count(paying & curving(part), part.map.hessian_calls());
    if (part.is_fit() && !part.is_kinked())
      part.map.jacobian->add_gram(part.rows->weights, *system);
  }
  if (sites.has_bends) add_bending(at, problems & ~unbent);
  system->read_diagonal(stiffness);
  for (Index p = 0; p < stiffness.packs; ++p) stiffness[p] = magnitude(stiffness[p]);
}

void Model::add_kinks() const {
  for (const Part& part : parts) {
    if (part.is_kinked()) part.map.jacobian->add_gram(part.rows->weights, *system);
  }
}

}  // namespace rprox
