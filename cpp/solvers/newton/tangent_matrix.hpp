#pragma once

// A sparse matrix over ambient coordinates, times the tangent basis. Consecutive rows that reach
// the same sites make one dense block.

#include <array>

#include "solvers/newton/system.hpp"

namespace rprox {

// A weight for each row, less (u z^T + z u^T) / 2 within each run of `width` rows if that is
// over 1.
struct RowWeights {
  Field diagonal, u, z;
  Index width = 1;
};

class TangentMatrix {
 public:
  // The pattern's columns count from the ambient coordinate `offset`. Runs of `width` rows stay in
  // one block. For a Hessian, whose rows count from there too, pass a width of 0.
  TangentMatrix(const Sites& sites, const Pattern& pattern, Index offset, Index width);

  // For the current basis. In flat space the entries may be borrowed.
  void fill(const double* ambient_entries);
  // In place of that, for a caller that writes the entries of a full pattern itself.
  const Field& own_entries();
  // out = matrix v, and out += matrix^T y; or the same with the magnitudes of the entries.
  void multiply(const Field& v, const Field& out) const;
  using Five = std::array<const Field*, 5>;
  void multiply_magnitudes(const Five& v, const Five& out) const;
  void add_transposed(const Field& y, const Field& out, bool magnitudes = false) const;

  // To take part in a system, first couple, and after its analysis find the places.
  void couple(System& system) const;
  void find_places(const System& system);
  // Adds matrix^T weights matrix, or for a Hessian basis^T matrix.
  void add_gram(const RowWeights& weights, const System& system) const;
  void add_hessian(const System& system, LaneMask problems) const;

  // The unknowns of each block.
  std::vector<Unknowns> cliques() const;

  double gram_work = 0;  // multiplications

 private:
  struct Block {
    Place rows, width;
  };

  // Where some consecutive blocks begin.
  struct Range {
    Index block, row, column, entry, place;
  };

  template <class Body>
  void for_blocks(const Body& body, Range from, Index end) const;
  template <class Body>
  void for_blocks(const Body& body) const;
  template <class Body>
  void share_blocks(const Body& body) const;
  template <class Body>
  void for_site_rows(const Body& body) const;

  const Sites& sites_;
  const Pattern& pattern_;
  const Index offset_;
  const bool is_hessian_;
  std::vector<Block> blocks_;
  std::vector<Range> ranges_;  // and then the end of the last
  std::vector<Place> columns_, places_;
  std::vector<Place> slots_;  // of each ambient entry within its row; empty if they are borrowed
  Field own_;
  const double* entries_ = nullptr;
  Index widest_ = 0;
};

}  // namespace rprox
