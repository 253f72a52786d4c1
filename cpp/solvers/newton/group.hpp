#pragma once

// Newton's method steps a group of problems together. An array holds entry i of all of them side by
// side, and a number that belongs to a problem is a Lane. A large problem is a group of one: its
// arrays then fill the lanes with consecutive entries, and its numbers repeat in every slot. So the
// same loop over Lanes serves both.
//
// Nothing that one problem computes depends on its neighbours. A branch on any() of them may only
// skip work whose result the others would discard.

#include "linalg/vectors.hpp"

namespace rprox {

inline const LaneMask kAll = Lane{} == 0.0, kNone = Lane{} != 0.0;

inline Lane lane_of(double value) { return splat<Lane>(value); }
inline LaneMask is_finite(Lane x) { return magnitude(x) < kInfinity; }
inline Lane clamp(Lane x, double low, double high) {
  return smaller(larger(x, lane_of(low)), lane_of(high));
}

struct Group {
  // From what a loop has gathered in each slot to the number of each problem.
  Lane sum(Lane parts) const { return width > 1 ? parts : lane_of(total(parts)); }
  Lane largest(Lane parts) const {
    if (width > 1) return parts;
    double most = parts[0];
    for (int i = 1; i < kLanes; ++i) most = std::max(most, parts[i]);
    return lane_of(most);
  }
  LaneMask some(LaneMask parts) const { return width > 1 ? parts : any(parts) ? kAll : kNone; }
  void set(Lane& numbers, Index lane, double value) const {
    width > 1 ? set_slot(numbers, lane, value) : void(numbers = lane_of(value));
  }
  void set(LaneMask& mask, Index lane, bool value) const {
    Lane numbers = mask ? lane_of(1) : Lane{};
    set(numbers, lane, value);
    mask = numbers != 0.0;
  }

  template <class Body>
  void for_each(LaneMask problems, const Body& body) const {
    for (Index lane = 0; lane < width; ++lane) {
      if (problems[lane]) body(lane);
    }
  }
  // Calls body(T{}) with the type that holds one entry of all problems.
  template <class Body>
  void by_entries(const Body& body) const {
    width > 1 ? body(Lane{}) : body(0.0);
  }

  Index width;  // 1 or kLanes
};

// An array of each problem. It starts as zeros, and its last Lane may end in padding.
class Field {
 public:
  Field() = default;
  Field(Group group, Index entries)
      : count(entries),
        packs(divide_up(entries * group.width, kLanes)),
        width_(group.width),
        lanes_(packs, Lane{}) {}

  Lane& operator[](Index pack) const { return lanes_[pack]; }
  template <class T = double>
  T* data() const {
    return reinterpret_cast<T*>(lanes_.data());
  }
  double& at(Index entry, Index lane) const { return data()[entry * width_ + lane]; }

  void read(Index lane, Index first, Index length, double* out) const {
    for (Index i = 0; i < length; ++i) out[i] = at(first + i, lane);
  }
  void write(Index lane, Index first, Index length, const double* in) const {
    for (Index i = 0; i < length; ++i) at(first + i, lane) = in[i];
  }
  // One problem's array: in place for a group of one, and otherwise copied to `room`.
  const double* of(Index lane, double* room) const {
    return width_ == 1 ? data() : (read(lane, 0, count, room), room);
  }
  void clear() const { zero(packs, lanes_.data()); }
  void take(const Field& other, LaneMask problems = kAll) const {
    for (Index p = 0; p < packs; ++p) lanes_[p] = problems ? other[p] : lanes_[p];
  }

  Index count = 0, packs = 0;

 private:
  Index width_ = 1;
  Buffer<Lane> lanes_;
};

inline Lane inner_product(Group group, const Field& a, const Field& b) {
  Lane sum{};
  for (Index p = 0; p < a.packs; ++p) sum += a[p] * b[p];
  return group.sum(sum);
}

inline Lane largest_entry(Group group, const Field& a) {
  Lane most{};
  for (Index p = 0; p < a.packs; ++p) most = larger(magnitude(a[p]), most);
  return group.largest(most);
}

inline LaneMask has_finite_entries(Group group, const Field& a) {
  Lane probe{};
  for (Index p = 0; p < a.packs; ++p) probe += 0.0 * a[p];
  return group.sum(probe) == 0.0;
}

}  // namespace rprox
