#pragma once

#include "manifolds/manifold.hpp"

namespace rprox {

// Covariances under another metric than that of SPD. As there, ambient vectors and frame
// coordinates are any symmetric matrices.
class SymmetricFrames : public Manifold {
 public:
  explicit SymmetricFrames(Index order) : spd_(make_spd(order)), n(order) {
    size = n * n;
    offers.coordinate_mean = offers.frames_turn_slowly = offers.global_frames = true;
    cost = spd_->cost;
    check_cost = spd_->check_cost;
    group = spd_->group;
  }

  void retract(Index count, Items p, Items v, double* out) const override { exp(count, p, v, out); }
  void to_tangent(Index count, Items p, Items ambient, double* out) const override {
    spd_->to_tangent(count, p, ambient, out);
  }
  Index compressed_size() const override { return spd_->compressed_size(); }
  void compress(Index count, const double* v, double* out) const override {
    spd_->compress(count, v, out);
  }
  void expand(Index count, const double* compressed, double* out) const override {
    spd_->expand(count, compressed, out);
  }

 protected:
  const ManifoldPointer spd_;
  const Index n;
};

}  // namespace rprox
