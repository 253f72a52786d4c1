#pragma once

#include "linalg/vectors.hpp"
#include "manifolds/manifold.hpp"

namespace rprox {

// A base for geometries that handle one point at a time. The defaults suit a manifold whose
// metric is the ambient dot product.
class PointwiseManifold : public Manifold {
 public:
  using In = const double*;

  // A geometry that leaves these out clears `offers.exp` or `offers.log`, and writes `retract_one`
  // and `inverse_retract_one` instead.
  virtual void exp_one(In, In, double*) const { throw NotOffered("exp"); }
  virtual void log_one(In, In, double*) const { throw NotOffered("log"); }
  virtual double dist_one(In, In) const { throw NotOffered("dist"); }
  virtual void inverse_retract_one(In p, In q, double* out) const { log_one(p, q, out); }
  virtual void transport_one(In p, In q, In v, Index vectors, double* out) const = 0;
  virtual void retract_one(In p, In v, double* out) const { exp_one(p, v, out); }
  virtual void to_tangent_one(In, In ambient, double* out) const { copy(size, ambient, out); }
  virtual void to_frame_one(In p, In ambient, double* out) const {
    to_tangent_one(p, ambient, out);
  }
  virtual void from_frame_one(In, In v, double* out) const { copy(size, v, out); }
  virtual void gradient_to_frame_one(In p, In euclidean, double* out) const {
    to_tangent_one(p, euclidean, out);
  }
  virtual void gradient_from_frame_one(In, In v, double* out) const { copy(size, v, out); }
  // x is finite.
  virtual Defect check_one(In x, double epsilon) const = 0;
  virtual void project_one(In x, double* out) const = 0;

  void exp(Index count, Items p, Items v, double* out) const override {
    each(&PointwiseManifold::exp_one, count, p, v, out);
  }
  void log(Index count, Items p, Items q, double* out) const override {
    each(&PointwiseManifold::log_one, count, p, q, out);
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    for (Index i = 0; i < count; ++i) out[i] = dist_one(p[i], q[i]);
  }
  void transport(Index count, Items p, Items q, Items v, Index vectors,
                 double* out) const override {
    for (Index i = 0; i < count; ++i)
      transport_one(p[i], q[i], v[i], vectors, out + i * vectors * size);
  }
  void retract(Index count, Items p, Items v, double* out) const override {
    each(&PointwiseManifold::retract_one, count, p, v, out);
  }
  void inverse_retract(Index count, Items p, Items q, double* out) const override {
    each(&PointwiseManifold::inverse_retract_one, count, p, q, out);
  }
  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    each(&PointwiseManifold::to_frame_one, count, p, ambient, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    each(&PointwiseManifold::from_frame_one, count, p, v, out);
  }
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    each(&PointwiseManifold::gradient_to_frame_one, count, p, euclidean, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    each(&PointwiseManifold::gradient_from_frame_one, count, p, v, out);
  }
  void to_tangent(Index count, Items p, Items ambient, double* out) const override {
    each(&PointwiseManifold::to_tangent_one, count, p, ambient, out);
  }
  void check(Index count, Items x, double epsilon, Defect* out) const override {
    const Index finite = first_non_finite(count, size, x);
    for (Index i = 0; i < count; ++i) {
      out[i] = i < finite || all_finite(size, x[i]) ? check_one(x[i], epsilon) : Defect::non_finite;
    }
  }
  void project(Index count, Items x, double* out) const override {
    for (Index i = 0; i < count; ++i) project_one(x[i], out + i * size);
  }

 private:
  void each(void (PointwiseManifold::*operation)(In, In, double*) const, Index count, Items a,
            Items b, double* out) const {
    for (Index i = 0; i < count; ++i) (this->*operation)(a[i], b[i], out + i * size);
  }
};

}  // namespace rprox
