#pragma once

// The Cholesky factorisation of a symmetric matrix that is made of dense blocks. The pattern is
// analysed once, and then serves every matrix that has it.

#include <cstdint>
#include <vector>

#include "runtime/types.hpp"

namespace rprox {

// A row or a column of a sparse matrix. Half the size of an Index, since there is one per entry.
using Place = std::int32_t;

// Compressed rows. The columns of each row increase.
struct Pattern {
  Index rows() const { return Index(starts.size()) - 1; }
  Index entries() const { return starts.back(); }
  const Place* begin(Index row) const { return columns.data() + starts[std::size_t(row)]; }
  const Place* end(Index row) const { return begin(row + 1); }
  void end_row() { starts.push_back(Index(columns.size())); }
  bool operator==(const Pattern& other) const {
    return starts == other.starts && columns == other.columns;
  }

  std::vector<Index> starts{0};
  std::vector<Place> columns;
};

// The nodes of a symmetric graph, in an order of elimination that makes little fill (Amestoy, Davis
// and Duff).
std::vector<Place> minimum_degree_order(const Pattern& graph);

class SparseCholesky {
 public:
  // Block k has sizes[k] rows, and `graph` joins the blocks that meet, in both directions. The
  // analysis gives up once the factor would have more than `most_entries`.
  SparseCholesky(const Pattern& graph, const std::vector<Place>& sizes, double most_entries);

  // Where an array of `entries` numbers holds the entry (i, j), which must be in the pattern.
  Index place(Index i, Index j) const;
  // Replaces such an array by the factor. False if the matrix is not positive definite.
  bool factorise(double* matrix) const;
  // x <- matrix^-1 x
  void solve(const double* factor, double* x) const;

  bool fits = true;
  Index entries = 0;
  double work = 0;  // multiplications

 private:
  // Consecutive columns with the same rows below them. Each is stored whole, from row `first` on.
  struct Supernode {
    Place first, width, height;
    Index rows, values;  // offsets
  };

  void add_supernodes(Index first, Index width, const std::vector<Place>& below);

  std::vector<Supernode> nodes_;
  std::vector<Place> rows_, node_of_, position_;  // the last is that of a row after the ordering
  Index tallest_ = 0;
};

}  // namespace rprox
