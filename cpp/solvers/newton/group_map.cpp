#include "solvers/newton/group_map.hpp"

namespace rprox {
namespace {

constexpr struct {
  double central_step = 100;  // times a forward one; near the cube root of the machine precision
  Index exact_rows = 200;     // calls of vjp, that are worth spending to avoid differences
} kGroupMap;

}  // namespace

GroupMap::GroupMap(const Sites& sites, const Composite& first, Index width, const Limits& limits)
    : is_linear(first.map.is_linear),
      sites_(sites),
      group_(sites.group),
      offset_(first.offset),
      inputs_(first.inputs),
      outputs_(first.outputs),
      width_(width),
      limits_(limits),
      has_jvp_(first.map.has_jvp),
      has_hessian_(first.map.has_hessian),
      maps_(std::size_t(group_.width)) {
  const Sites::Site& last = sites.list[sites.site_of_entry[offset_ + inputs_ - 1]];
  first_unknown_ = sites.list[sites.site_of_entry[offset_]].first;
  unknowns_ = last.first + last.dimension - first_unknown_;
  const MatrixSize size = first.map.jacobian_size();
  limits.require(size.entries, size.gram_work, size.entries);
  matrices_ = first.map.matrices(group_.width, inputs_, outputs_);
  if (matrices_) return;
  const double entries = double(inputs_) * double(outputs_);
  limits.require(entries, 0.5 * entries * double(unknowns_), 0);
  if (jacobian_calls() > limits.calls) throw TooLarge{};
  for (Index row = 0; row < outputs_; ++row, full_.end_row()) {
    for (Place column = 0; column < inputs_; ++column) full_.columns.push_back(column);
  }
}

void GroupMap::load(Index lane, Map& map) {
  maps_[lane] = &map;
  is_fresh_ = true;
  if (matrices_) matrices_->load(lane, map);
}

void GroupMap::value(const Field& x, LaneMask problems, const Field& out) {
  if (!any(problems)) return;
  if (matrices_)
    return matrices_->value(x.data() + offset_ * group_.width, slot_bits(problems), out.data());
  const Vector point(x.count), image(outputs_);
  group_.for_each(problems, [&](Index lane) {
    maps_[lane]->value(x.of(lane, point) + offset_, image);
    out.write(lane, 0, outputs_, image);
  });
}

bool GroupMap::takes_rows() const {
  return outputs_ <= unknowns_ ||
         (!has_jvp_ && outputs_ <= std::max(kGroupMap.exact_rows, 2 * unknowns_));
}

Index GroupMap::jacobian_calls() const {
  return matrices_ ? 0 : takes_rows() ? outputs_ : has_jvp_ ? unknowns_ : 2 * unknowns_;
}

bool GroupMap::differentiate(const Field& x, LaneMask problems, const ProbeSteps& steps) {
  if (!std::exchange(is_fresh_, false) && is_linear && sites_.is_plain) return false;
  if (matrices_)
    ambient_ = matrices_->jacobian(x.data() + offset_ * group_.width, slot_bits(problems));
  const Pattern& pattern = matrices_ ? *matrices_->jacobian_pattern : full_;
  const bool is_new = std::exchange(jacobian_entries_, pattern.entries()) != pattern.entries();
  if (is_new) {
    jacobian.emplace(sites_, pattern, offset_, std::max<Index>(width_, 1));
    if (!is_linear && !has_hessian_)
      probes_.emplace(sites_.dimension, jacobian->cliques(), limits_.calls);
  }
  if (matrices_) return jacobian->fill(ambient_), is_new;
  const Vector point(x.count);
  group_.for_each(problems, [&](Index lane) { probe_jacobian(x.of(lane, point), lane, steps); });
  return is_new;
}

void GroupMap::probe_jacobian(const double* point, Index lane, const ProbeSteps& steps) {
  Map& map = *maps_[lane];
  const Index size = sites_.manifold.size;
  const Vector ambient(size, 0.0), coordinates(sites_.dimension, 0.0), image(outputs_, 0.0);
  const Field& entries = jacobian->own_entries();
  if (takes_rows()) {
    for (Index row = 0; row < outputs_; image[row++] = 0) {
      image[row] = 1;
      map.vjp(point + offset_, image, ambient + offset_);
      sites_.from_gradient(lane, ambient, coordinates);
      entries.write(lane, row * unknowns_, unknowns_, coordinates + first_unknown_);
    }
    return;
  }
  const Vector lengths(sites_.dimension), nearby(size), behind(outputs_);
  steps(lane, lengths);
  for (Index j = first_unknown_; j < first_unknown_ + unknowns_; coordinates[j++] = 0) {
    coordinates[j] = 1;
    sites_.to_ambient(lane, coordinates, ambient);
    if (has_jvp_) {
      map.jvp(point + offset_, ambient + offset_, image);
    } else {
      const double step = kGroupMap.central_step * lengths[j], factor = step > 0 ? 0.5 / step : 0;
      for (const double sign : {1.0, -1.0}) {
        combine(size, 1, point, sign * step, ambient, nearby);
        map.value(nearby + offset_, sign > 0 ? image : behind);
      }
      for (Index i = 0; i < outputs_; ++i) image[i] = factor * (image[i] - behind[i]);
    }
    for (Index i = 0; i < outputs_; ++i)
      entries.at(i * unknowns_ + j - first_unknown_, lane) = image[i];
  }
}

void GroupMap::pull(const Field& x, const Field& y, LaneMask problems, const Field& ambient) const {
  if (!matrices_) {
    const Vector point(x.count), factors(outputs_), own(inputs_);
    return group_.for_each(problems, [&](Index lane) {
      maps_[lane]->vjp(x.of(lane, point) + offset_, y.of(lane, factors), own);
      for (Index i = 0; i < inputs_; ++i) ambient.at(offset_ + i, lane) += own[i];
    });
  }
  if (sites_.is_plain) return jacobian->add_transposed(y, ambient);
  group_.by_entries([&](auto entry) {
    using T = decltype(entry);
    const Pattern& pattern = *matrices_->jacobian_pattern;
    const T* entries = reinterpret_cast<const T*>(ambient_);
    T* sums = ambient.data<T>() + offset_;
    for (Index row = 0; row < outputs_; ++row) {
      const T factor = y.data<T>()[row];
      for (const Place *column = pattern.begin(row), *end = pattern.end(row); column < end;
           ++column)
        sums[*column] += factor * *entries++;
    }
  });
}

bool GroupMap::find_hessian(const Field& x, const Field& y, LaneMask problems) {
  if (is_linear || !has_hessian_ || !any(problems)) return false;
  const double* entries =
      matrices_->hessian(x.data() + offset_ * group_.width, y.data(), slot_bits(problems));
  const Pattern& pattern = *matrices_->hessian_pattern;
  const bool is_new = std::exchange(hessian_entries_, pattern.entries()) != pattern.entries();
  if (is_new) hessian_.emplace(sites_, pattern, offset_, 0), hessian_has_places_ = false;
  hessian_->fill(entries);
  // Otherwise the Hessian of each row lies within the square of its gradient.
  return is_new && width_ == 0;
}

void GroupMap::add_hessian(const Field& x, const Field& y, LaneMask problems,
                           const ProbeSteps& steps, const System& system) {
  if (is_linear || !any(problems)) return;
  if (hessian_) {
    if (!std::exchange(hessian_has_places_, true)) hessian_->find_places(system);
    return hessian_->add_hessian(system, problems);
  }
  const Index size = x.count;
  const Vector room(size), factors(outputs_), lengths(sites_.dimension), here(size, 0.0),
      nearby(size), there(size, 0.0);
  group_.for_each(problems, [&](Index lane) {
    const double *point = x.of(lane, room), *own = y.of(lane, factors);
    maps_[lane]->vjp(point + offset_, own, here + offset_);
    const auto difference = [&](const double* v, double* out) {
      sites_.to_ambient(lane, v, nearby);
      add_scaled<double>(size, 1, point, nearby);
      maps_[lane]->vjp(nearby + offset_, own, there + offset_);
      add_scaled<double>(size, -1, here, there);
      sites_.from_gradient(lane, there, out);
    };
    steps(lane, lengths);
    probes_->add(difference, lengths, system, lane);
  });
}

void GroupMap::couple(System& system) const {
  if (width_ > 0 || probes_) return jacobian->couple(system);
  if (hessian_) hessian_->couple(system);
}

void GroupMap::find_places(const System& system) {
  if (width_ > 0) jacobian->find_places(system);
  hessian_has_places_ = false;
}

}  // namespace rprox
