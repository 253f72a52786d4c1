#pragma once

// The symmetric matrix of a Newton step. A group of several problems has dense ones, and a single
// problem a sparse one whose blocks are the sites.

#include <optional>

#include "solvers/newton/sites.hpp"

namespace rprox {

// Increasing unknowns, which make up whole sites.
struct Unknowns {
  const Place* first;
  Index count;
};

class System {
 public:
  System(const Sites& sites, double most_entries);

  // First tell which unknowns meet, and then analyse.
  void couple(Unknowns a, Unknowns b);
  void analyse(double most_work);

  Place place(Index i, Index j) const {
    if (sparse_) return Place(sparse_->place(i, j));
    return Place(std::max(i, j) * (std::max(i, j) + 1) / 2 + std::min(i, j));
  }
  // Appends the places of the lower triangle of these unknowns, row by row.
  void list_triangle(Unknowns unknowns, std::vector<Place>& places) const;
  void add_to_site(Index site, Index lane, const double* block) const;
  void read_diagonal(const Field& out) const;

  // Factorises the matrix plus this diagonal, and returns where that is positive definite.
  LaneMask factorise(const Field& added);
  void solve(const Field& v) const;

  Field matrix;

 private:
  double* sparse_factor() const { return reinterpret_cast<double*>(factor_.data()); }

  const Sites& sites_;
  const Group group_;
  const double most_entries_;
  bool is_dense_;
  std::vector<std::pair<Place, Place>> pairs_;  // of sites
  std::optional<SparseCholesky> sparse_;
  std::vector<Place> diagonal_, site_places_;
  std::vector<Index> site_starts_;
  Buffer<Lane> factor_;
};

}  // namespace rprox
