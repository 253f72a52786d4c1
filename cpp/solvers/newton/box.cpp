#include "solvers/newton/box.hpp"

namespace rprox {
namespace {

constexpr struct {
  double margin = 0.01;  // of a coordinate's size; from nearer a bound, the first steps would jam
  int rounds = 400, rounds_per_margin = 40;  // of projections on the box and the manifold in turn
  double probe_share = 1e-7;                 // near the root of the machine precision
  double room_share = 1e-3;                  // a function may be singular at its bound
} kBox;

}  // namespace

void Box::clear(Index lane) {
  for (Index i = 0; i < lower_.count; ++i)
    lower_.at(i, lane) = -kInfinity, upper_.at(i, lane) = kInfinity;
}

void Box::add(Index lane, Index offset, Index count, const RowForm& form) {
  if (!lower_.count) {
    for (Field* field : {&lower_, &upper_}) *field = Field(sites_.group, sites_.manifold.size);
    for (Index each = 0; each < sites_.group.width; ++each) clear(each);
  }
  for (Index i = 0; i < count && form.weight > 0; ++i) {
    double &lower = lower_.at(offset + i, lane), &upper = upper_.at(offset + i, lane);
    lower = std::max(lower, form.lower[i]), upper = std::min(upper, form.upper[i]);
  }
}

bool Box::enter(Index lane, double* x) {
  const Index size = lower_.count;
  if (size == 0) return true;
  const Vector point(size), pushed(size);
  copy(size, x, point.data());
  double share = kBox.margin;
  for (int round = 1; round <= kBox.rounds; ++round) {
    double extent = 0;
    for (Index i = 0; i < size; ++i) extent = std::max(extent, std::abs(point[i]));
    for (Index i = 0; i < size; ++i) {
      const double lower = lower_.at(i, lane), upper = upper_.at(i, lane);
      const double nearest = point[i] - lower < upper - point[i] ? lower : upper;
      // A coordinate that is inside shows its own size, and another takes that of the point.
      double own = std::max(std::abs(point[i]), std::isfinite(nearest) ? std::abs(nearest) : 0);
      if (!(lower < point[i] && point[i] < upper) && nearest == 0)
        own = std::max(own, extent > 0 ? extent : 1);
      const double margin = share * std::min(own, upper - lower);
      pushed[i] = std::min(std::max(point[i], lower + margin), upper - margin);
    }
    sites_.manifold.project(1, pushed.data(), point);
    bool is_inside = sites_.manifold.contains(point);
    for (Index i = 0; i < size; ++i) {
      const double lower = lower_.at(i, lane), upper = upper_.at(i, lane);
      is_inside &= lower == upper || (lower < point[i] && point[i] < upper);
    }
    if (is_inside) return copy<double>(size, point, x), true;
    if (sites_.is_plain || !all_finite(size, point)) break;
    if (round % kBox.rounds_per_margin == 0) share /= 4;
  }
  return clear(lane), false;
}

void Box::hold(const Field& x) const {
  for (Index i = 0; i < lower_.count; ++i) {
    for (Index lane = 0; lane < sites_.group.width; ++lane) {
      if (lower_.at(i, lane) == upper_.at(i, lane) && sites_.is_flat_entry(i))
        x.at(i, lane) = lower_.at(i, lane);
    }
  }
}

LaneMask Box::contains(const Field& x) const {
  LaneMask is_outside = kNone;
  for (Index p = 0; p < lower_.packs; ++p)
    is_outside |= (lower_[p] < upper_[p]) & ((x[p] < lower_[p]) | (x[p] > upper_[p]));
  return ~sites_.group.some(is_outside);
}

void Box::probe_steps(const Field& x, const Field& spans, Index lane, double* out) const {
  for (Index j = 0; j < spans.count; ++j) out[j] = kBox.probe_share * spans.at(j, lane);
  for (Index i = 0; i < lower_.count; ++i) {
    const double lower = lower_.at(i, lane), upper = upper_.at(i, lane);
    if (lower == upper && !sites_.is_flat_entry(i)) continue;
    const double room = std::min(x.at(i, lane) - lower, upper - x.at(i, lane));
    const Sites::Site& site = sites_.list[sites_.site_of_entry[i]];
    for (Index j = 0; j < site.dimension; ++j) {
      const double speed =
          std::abs(sites_.basis.at(site.basis + (i - site.offset) * site.dimension + j, lane));
      double& step = out[site.first + j];
      if (speed * step > kBox.room_share * room) step = kBox.room_share * room / speed;
    }
  }
}

}  // namespace rprox
