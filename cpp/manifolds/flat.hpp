#pragma once

#include "manifolds/pointwise.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

// A base for flat geometries, whose frame coordinates are the same at every point.
class Flat : public PointwiseManifold {
 public:
  Flat(Index n, double cost_per_coordinate) {
    size = chart_size = n;
    offers.coordinate_mean = offers.global_frames = offers.derivatives = offers.open = true;
    cost = 8 + cost_per_coordinate * double(n);
    check_cost = 4 + 0.3 * double(n);
  }

  double dist_one(In p, In q) const final {
    const Vector v(size);
    log_one(p, q, v);
    return length(size, v);
  }
  void transport(Index count, Items, Items, Items v, Index vectors, double* out) const final {
    collect(count, vectors * size, v, out);
  }
  void transport_one(In, In, In v, Index vectors, double* out) const final {
    copy(vectors * size, v, out);
  }
};

}  // namespace rprox
