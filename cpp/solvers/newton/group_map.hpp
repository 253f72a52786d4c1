#pragma once

// The map F of one composite, for a group of problems. Its derivatives come from the matrices that
// it offers, and otherwise from its products and from differences.

#include "solvers/newton/probes.hpp"
#include "solvers/newton/tangent_matrix.hpp"
#include "terms/composite.hpp"

namespace rprox {

// Writes the steps that differences may take from the current point of one problem.
using ProbeSteps = std::function<void(Index lane, double* out)>;

class GroupMap {
 public:
  // Runs of `width` rows belong together. With a width of 0 the rows are only summed, and so their
  // Jacobian stays out of the system.
  GroupMap(const Sites& sites, const Composite& first, Index width, const Limits& limits);

  void load(Index lane, Map& map);
  void forget_jacobian() { is_fresh_ = true; }
  void value(const Field& x, LaneMask problems, const Field& out);
  // Finds `jacobian`. True if the system needs a new analysis.
  bool differentiate(const Field& x, LaneMask problems, const ProbeSteps& steps);
  // Adds the Euclidean gradient of <y, F>.
  void pull(const Field& x, const Field& y, LaneMask problems, const Field& ambient) const;

  // The Euclidean Hessian of <y, F>: first find it, which is as `differentiate`, and then add it.
  bool find_hessian(const Field& x, const Field& y, LaneMask problems);
  void add_hessian(const Field& x, const Field& y, LaneMask problems, const ProbeSteps& steps,
                   const System& system);

  void couple(System& system) const;
  void find_places(const System& system);
  double work() const { return width_ > 0 ? jacobian->gram_work : 0; }
  // The calls of the map that its Jacobian and its Hessian take.
  Index jacobian_calls() const;
  Index hessian_calls() const { return probes_ ? probes_->count() : 0; }
  Index entries() const { return jacobian_entries_ + hessian_entries_; }

  const bool is_linear;
  std::optional<TangentMatrix> jacobian;

 private:
  bool takes_rows() const;
  void probe_jacobian(const double* point, Index lane, const ProbeSteps& steps);

  const Sites& sites_;
  const Group group_;
  const Index offset_, inputs_, outputs_, width_;
  const Limits limits_;
  const bool has_jvp_, has_hessian_;
  Index first_unknown_, unknowns_;  // that it reads
  std::vector<Map*> maps_;
  std::unique_ptr<MapMatrices> matrices_;
  Pattern full_;                     // of a map without matrices
  const double* ambient_ = nullptr;  // the entries of its Jacobian
  Index jacobian_entries_ = -1, hessian_entries_ = -1;
  std::optional<TangentMatrix> hessian_;
  bool hessian_has_places_ = false, is_fresh_ = true;
  std::optional<Probes> probes_;
};

}  // namespace rprox
