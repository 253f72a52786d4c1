#pragma once

// One norm |y| in an interior-point method, for each site of a block. The bound s = (t, y) and the
// multiplier u = (1, -flux) lie inside the second-order cone, and their Jordan product is driven to
// 0. The scaling W of Nesterov and Todd has W u = W^-1 s, and a step obeys ds + W^2 du = target.

#include "denoising/stencil_rows.hpp"

namespace rprox {

class ConePair {
 public:
  // Vectors of the cone have the entry 0, and then `rows` more.
  using ConeVector = Buffer<DoubleRow>;

  // `margin` is t - |y|.
  ConePair(Index length, const DoubleRow* y, const DoubleRow& margin, const DoubleRow* flux)
      : rows(length), space_(3 * (rows + 1)), s(space_), u(s + rows + 1), w(u + rows + 1) {
    const DoubleRow norm = row_products(rows, y, y).roots();
    s[0] = norm + margin;
    u[0] = 1.0;
    for (Index k = 0; k < rows; ++k) s[k + 1] = y[k], u[k + 1] = 0.0 - flux[k];
    s_root_ = margin.roots() * (margin + 2.0 * norm).roots();
    u_root_ = at_least(1.0 - row_products(rows, flux, flux), kEpsilon).roots();
    const DoubleRow half = 1.0 / (2.0 + 2.0 * product() / (s_root_ * u_root_)).roots(),
                    of_s = half / s_root_, of_u = half / u_root_;
    w[0] = of_s * s[0] + of_u;
    for (Index k = 1; k <= rows; ++k) w[k] = of_s * s[k] - of_u * u[k];
    square_ = s_root_ / u_root_;
    slope_ = 1.0 / square_;
    across_ = 2.0 / (1.0 + 2.0 * tails(w, w));
  }

  DoubleRow product() const { return at_least(s[0] + tails(s, u), s_root_ * u_root_); }

  // The change of the flux for a change of y less the target, in place.
  void respond(DoubleRow* dy) const {
    const DoubleRow along = across_ * row_products(rows, w + 1, dy);
    for (Index k = 0; k < rows; ++k) dy[k] = slope_ * (dy[k] - along * w[k + 1]);
  }

  // Completes ds, whose y is given, and finds du.
  void complete(const DoubleRow* target, DoubleRow* ds, DoubleRow* du) const {
    du[0] = 0.0;
    for (Index k = 1; k <= rows; ++k) du[k] = target[k] - ds[k];
    respond(du + 1);
    ds[0] = target[0] - 2.0 * square_ * w[0] * tails(w, du);
  }

  // Toward the product 0.
  void predict(DoubleRow* target) const {
    for (Index k = 0; k <= rows; ++k) target[k] = 0.0 - s[k];
  }

  // Toward the product mu, with Mehrotra's second-order term from the predicted step, which it
  // destroys.
  void correct(double mu, DoubleRow* ds, DoubleRow* du, DoubleRow* target) const {
    const ConeVector v(rows + 1);
    copy(rows + 1, u, v.data());
    turn(1.0, v);
    turn(-1.0, ds);
    turn(1.0, du);
    // With the scalar part of W left out of all four turns, only det(v) holds a factor.
    const DoubleRow first = ds[0] * du[0] + tails(ds, du);
    for (Index k = 1; k <= rows; ++k) target[k] = ds[0] * du[k] + du[0] * ds[k];
    target[0] = (v[0] * first - tails(v, target)) / (u_root_ * u_root_);
    for (Index k = 1; k <= rows; ++k) target[k] = (target[k] - target[0] * v[k]) / v[0];
    turn(1.0, target);
    const DoubleRow centering = mu / (u_root_ * u_root_);
    target[0] = centering - s[0] - target[0];
    for (Index k = 1; k <= rows; ++k) target[k] = 0.0 - centering * u[k] - s[k] - target[k];
  }

  // One over the longest step that stays in the cones.
  DoubleRow crowding(const DoubleRow* ds, const DoubleRow* du) const {
    return at_least(crowding(s, s_root_, ds), crowding(u, u_root_, du));
  }
  // The product after a step h is product() + h first + h^2 second.
  std::pair<DoubleRow, DoubleRow> product_terms(const DoubleRow* ds, const DoubleRow* du) const {
    return {ds[0] + tails(ds, u) + tails(s, du), tails(ds, du)};
  }

 private:
  DoubleRow tails(const DoubleRow* a, const DoubleRow* b) const {
    return row_products(rows, a + 1, b + 1);
  }

  // The hyperbolic rotation of W, or with -1 its inverse.
  void turn(const DoubleRow& sign, DoubleRow* x) const {
    const DoubleRow along = tails(w, x), share = sign * x[0] + along / (1.0 + w[0]);
    x[0] = w[0] * x[0] + sign * along;
    for (Index k = 1; k <= rows; ++k) x[k] += share * w[k];
  }

  // Minus the least eigenvalue of d, in the frame in which x is the identity.
  DoubleRow crowding(const DoubleRow* x, const DoubleRow& root, const DoubleRow* d) const {
    const DoubleRow inverse = 1.0 / root, first = inverse * (x[0] * d[0] - tails(x, d)),
                    share = (first + d[0]) / (x[0] + root);
    DoubleRow square = 0.0;
    for (Index k = 1; k <= rows; ++k) square += (d[k] - share * x[k]) * (d[k] - share * x[k]);
    return inverse * (square.roots() - first);
  }

  const Index rows;
  const ConeVector space_;
  DoubleRow *const s, *const u, *const w;
  DoubleRow s_root_, u_root_;  // of the determinants
  DoubleRow square_;           // of the scalar part of W
  DoubleRow slope_, across_;
};

}  // namespace rprox
