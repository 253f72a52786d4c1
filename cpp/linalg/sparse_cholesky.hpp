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

// The graph that joins these pairs of different nodes, in both directions. Pairs may repeat.
Pattern symmetric_pattern(Index nodes, const std::vector<std::pair<Place, Place>>& pairs);

// The nodes of a symmetric graph, in an order of elimination that makes little fill (Amestoy, Davis
// and Duff).
std::vector<Place> minimum_degree_order(const Pattern& graph);

class SparseCholesky {
 public:
  // Block k has sizes[k] rows, and `graph` joins the blocks that meet, in both directions. The
  // analysis gives up once the factor would have more than `most_entries`.
  SparseCholesky(const Pattern& graph, const std::vector<Place>& sizes, double most_entries);

  // Where an array of `matrix_entries` numbers holds the entry (i, j), which must be in the
  // pattern.
  Index place(Index i, Index j) const;
  // Writes the `factor_entries` numbers of the factor of such a matrix plus a diagonal, which may
  // be null. False if that is not positive definite.
  bool factorise(const double* matrix, const double* diagonal, double* factor) const;
  // x <- matrix^-1 x
  void solve(const double* factor, double* x) const;

  bool fits = true;
  Index matrix_entries = 0, factor_entries = 0;
  double work = 0;  // multiplications

 private:
  class Factorisation;

  // Consecutive columns with the same rows below them. Rows and columns count after the ordering.
  struct Columns {
    Place first, width, height;  // the height counts from row `first` on
    Index rows, values;          // offsets
  };
  // `columns` rows of a supernode, from its row `from` on, are columns of a later one.
  struct Update {
    Place source, from, columns;
  };

  // A block of the matrix stores each column from the diagonal on, and a supernode whole columns.
  static Index column_start(const Columns& block, Index c) {
    return block.values + c * block.height - c * (c + 1) / 2;
  }
  void add_supernodes(Index first, Index width, const std::vector<Place>& below);
  void list_updates();
  void share_out();

  std::vector<Columns> blocks_, nodes_;
  std::vector<Place> block_rows_, rows_, block_of_, node_of_;  // the last two of each column
  std::vector<Place> position_, original_;  // from the caller's rows to ours, and back
  std::vector<Update> updates_;
  std::vector<Index> update_starts_;  // for each supernode
  // Each row but the last holds supernodes that need no others. The last holds the rest.
  Pattern tasks_;
  Index tallest_ = 0;
};

}  // namespace rprox
