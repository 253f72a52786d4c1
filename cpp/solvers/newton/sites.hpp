#pragma once

// The geometry as Newton's method sees it. A point is made of sites, which are the factors that
// split no further; in flat space and in the orthant, every coordinate is one. The unknowns are the
// coordinates of a step in an orthonormal basis of each site's tangent space.
//
// On a cone the steps are straight, since geodesics never reach its edge. Near the edge they are
// sheared, since a straight step that turns the point would leave the cone.

#include "linalg/sparse_cholesky.hpp"
#include "manifolds/manifold.hpp"
#include "solvers/newton/group.hpp"
#include "solvers/newton/limits.hpp"

namespace rprox {

class Sites {
 public:
  struct Site {
    Place first, dimension;  // of its unknowns
    Place offset, size;      // of its ambient coordinates
    Index basis;             // where its size x dimension matrix lies in `basis`
  };

  Sites(const Manifold& space, Group problems, const double* point, const Limits& limits);

  // Finds the bases and the lengths at x.
  void visit(const Field& x, LaneMask problems);
  // From a Euclidean gradient to its coordinates.
  void add_gradient(const Field& ambient, const Field& out) const;
  // Between one problem's coordinates and its frame coordinates or ambient vectors.
  void to_frame(Index lane, const double* coordinates, double* out) const;
  void from_frame(Index lane, const double* frame, double* out) const;
  void to_ambient(Index lane, const double* coordinates, double* out) const;
  void from_gradient(Index lane, const double* ambient, double* out) const;

  // Calls add(site, lane, matrix) with what the bending of each site adds to the Hessian of a
  // function with this Euclidean gradient. Straight steps on a cone do not bend.
  using AddBlock = std::function<void(Index, Index, const double*)>;
  void bend(const Field& x, const Field& gradient, LaneMask problems, const AddBlock& add) const;

  // The largest multiple of v, at most `most`, that is not too long for any site. `meets_edge`
  // tells where that is because of the edge of a cone.
  Lane longest_multiple(const Field& x, const Field& v, Lane most, LaneMask problems,
                        LaneMask& meets_edge) const;
  // Writes the points that the steps lead to, and returns which of them are on the manifold.
  LaneMask move(const Field& x, const Field& step, LaneMask problems, const Field& out) const;
  // The sum of the cones' log determinants.
  Lane log_determinant(const Field& x, LaneMask problems) const;
  // The identity of each cone, times the factor over the largest entry of its point.
  void cone_axes(const Field& x, double factor, LaneMask problems, const Field& out) const;

  bool is_flat_entry(Index entry) const {
    return is_flat.at(list[site_of_entry[entry]].first, 0) > 0;
  }

  const Manifold& manifold;
  const Group group;
  const bool is_plain;  // the unknowns are the ambient coordinates
  LaneMask shears = kNone;
  Index dimension = 0;
  bool has_cone = false, has_bends = false;  // the latter apart from the cones
  double cone_rank = 0;                      // the number of their eigenvalues
  double work = 0;                           // multiplications for a step
  std::vector<Site> list;
  std::vector<Place> site_of_entry, site_of_unknown;
  Field basis;
  // For each unknown: the size of a flat coordinate, or else 1. Then 1 or 0 for being flat, for
  // belonging to a cone, and the gradient of the log determinant.
  Field lengths, is_flat, in_cone, identity;

 private:
  struct Leaf {
    const Manifold& manifold;
    double scale;
    Index site;     // the first, if each of its coordinates is one
    bool is_split;  // into its coordinates
  };

  void add_leaves(const Manifold& part, Index offset, double scale, const double* point);
  template <class Body>
  void for_whole_sites(LaneMask problems, const Body& body, bool may_share = true) const;
  Index curved_dimension(const Leaf& leaf) const {
    return list[leaf.site].dimension - Index(leaf.manifold.flat_entries.size());
  }
  double* frames(const Site& site, Index lane) const {
    return frames_ + lane * basis.count + site.basis;
  }

  std::vector<Leaf> leaves_;
  Vector frames_;  // for each problem and site, the basis in the site's own frame coordinates
  Index largest_size_ = 1, basis_size_ = 0;
};

}  // namespace rprox
