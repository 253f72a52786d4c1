#pragma once

// The derivatives of a map as sparse matrices over the coordinates that it reads.

#include <algorithm>

#include "linalg/sparse_cholesky.hpp"

namespace rprox {

class Map;

struct SparseMatrix {
  void clear() { pattern.starts.assign(1, 0), pattern.columns.clear(), entries.clear(); }
  // Within a row, columns may come in any order and repeat.
  void add(Index column, double entry) {
    pattern.columns.push_back(Place(column));
    entries.push_back(entry);
  }
  void end_row();

  Pattern pattern;
  std::vector<double> entries;
};

// The same map of several problems. An array holds entry i of all of them side by side. Bit k of
// `lanes` asks for problem k; the others may be computed too.
class MapMatrices {
 public:
  virtual ~MapMatrices() = default;

  virtual void load(Index lane, Map& map) = 0;
  virtual void value(const double* x, unsigned lanes, double* out) = 0;
  // These return the entries of the patterns below, which they may extend. The Hessian is that of
  // <y, F>, with both of its halves.
  virtual const double* jacobian(const double* x, unsigned lanes) = 0;
  virtual const double* hessian(const double* x, const double* y, unsigned lanes) = 0;

  const Pattern *jacobian_pattern = nullptr, *hessian_pattern = nullptr;
};

}  // namespace rprox
