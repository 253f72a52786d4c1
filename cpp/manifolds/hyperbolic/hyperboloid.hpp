#pragma once

// The unit hyperboloid, which every model and curvature of hyperbolic space is reduced to.
//
// A point is its spatial part s. The frame at s is the parallel transport of the standard basis
// from the origin. No formula here subtracts two numbers of size cosh(r)^2, so errors stay at
// the rounding of the coordinates, epsilon cosh(r).

#include "linalg/vectors.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

struct HyperboloidPoint {
  explicit HyperboloidPoint(Index dimension) : n(dimension), s(dimension) {}

  // To be called once s is filled.
  void complete() {
    sinh_r = length(n, s);
    cosh_r = std::sqrt(1 + sinh_r * sinh_r);
  }

  // So close to the origin that the radial corrections vanish, and 1 / sinh_r may not exist.
  bool central() const { return sinh_r < 1e-100; }

  // The component of v along the outward radius.
  double radial(const double* v) const { return central() ? 0 : dot(n, s, v) / sinh_r; }

  // v += amount times the outward unit vector
  void add_radial(double amount, double* v) const {
    if (!central()) add_scaled(n, amount / sinh_r, s.data(), v);
  }

  // Leaves in v its part across the radius and returns the part along it. Twice, since one
  // round leaves epsilon |v| along the radius.
  double split(double* v) const {
    const double along = radial(v);
    add_radial(-along, v);
    const double rest = radial(v);
    add_radial(-rest, v);
    return along + rest;
  }

  // Multiplies the radial component of v.
  void stretch(double factor, double* v) const { add_radial(factor * split(v), v); }

  // The part of y across the radius, and the amount by which its radial part exceeds sinh_r.
  double split_point(const HyperboloidPoint& y, double* across) const {
    const bool from_here = central() || y.sinh_r > 0.5 * sinh_r;
    combine(n, 1, y.s, from_here ? -1 : 0, s, across);
    return split(across) - (from_here ? 0 : sinh_r);
  }

  // The spatial part of y after the boost that takes this point to the origin. It points along
  // log(y), and its norm is the sinh of the distance.
  void offset(const HyperboloidPoint& y, double* out) const {
    const double excess = split_point(y, out), across = dot(n, out, out);
    const double along = y.sinh_r > 0.5 * sinh_r ? sinh_r + excess : radial(y.s);
    const double outward = cosh_r * along, inward = sinh_r * y.cosh_r;
    // The second form is the first with the difference of squares worked out.
    add_radial(along <= 0
                   ? outward - inward
                   : (excess * (along + sinh_r) - sinh_r * sinh_r * across) / (outward + inward),
               out);
  }

  // Returns the distance.
  double log(const HyperboloidPoint& y, double* out) const {
    offset(y, out);
    const double sinh_d = length(n, out), distance = std::asinh(sinh_d);
    if (sinh_d > 0) scale(n, distance / sinh_d, out, out);
    return distance;
  }

  // `out` holds the tangent vector on entry and the spatial part of the result on return.
  void exp(double* out) const {
    const double distance = length(n, out);
    if (distance == 0) return copy(n, s.data(), out);
    const double sinh_d = std::sinh(distance), cosh_d = std::sqrt(1 + sinh_d * sinh_d);
    scale(n, sinh_d / distance, out, out);
    const double along = split(out);
    if (along >= 0 || distance < 0.5) {
      add_radial(cosh_r * along + sinh_r * sinh_d * sinh_d / (1 + cosh_d), out);
      add_scaled(n, 1.0, s.data(), out);
    } else {
      const double across = dot(n, out, out);
      add_radial(
          (along * along - sinh_r * sinh_r * (1 + across)) / (cosh_r * along - sinh_r * cosh_d),
          out);
    }
  }

  Index n;
  Vector s;
  double sinh_r = 0, cosh_r = 1;
};

// Parallel transport from x to y. Between the two frames it is a rotation in the plane of the
// two spatial parts, by the area of the triangle that x and y form with the origin.
class HyperboloidTransport {
 public:
  HyperboloidTransport(const HyperboloidPoint& x, const HyperboloidPoint& y) : x_(x), side_(x.n) {
    const double along = x.sinh_r + x.split_point(y, side_), across = length(x.n, side_);
    if (across < 1e-200 || x.central()) return;
    scale(x.n, 1 / across, side_.data(), side_.data());
    // With ball coordinates a and b, half the angle is the argument of 1 - a b in the plane.
    const double from = 1 / (1 + x.cosh_r), to = 1 / (1 + y.cosh_r);
    const double a = x.sinh_r * from, gap = along * to - a, b_across = across * to;
    const double real = from + to + 0.5 * (gap * gap + b_across * b_across);
    const double imaginary = a * b_across, squares = real * real + imaginary * imaginary;
    sine_ = 2 * real * imaginary / squares;
    versine_ = 2 * imaginary * imaginary / squares;
  }

  void apply(double* v) const {
    if (sine_ == 0) return;
    const double along = x_.radial(v), across = dot(x_.n, side_, v);
    x_.add_radial(sine_ * across - versine_ * along, v);
    add_scaled(x_.n, -sine_ * along - versine_ * across, side_.data(), v);
  }

 private:
  const HyperboloidPoint& x_;
  Vector side_;
  double sine_ = 0, versine_ = 0;
};

}  // namespace rprox
