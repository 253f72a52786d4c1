#pragma once

#include "tapes/traced_function.hpp"
#include "terms/composite.hpp"

namespace rprox {

// A traced function, with the arrays whose items make up the data of each problem.
struct TracedBatch {
  void write_data(Index problem, Index stride, double* out) const;
  Index data_size() const;
  double cost() const;

  std::shared_ptr<const TracedFunction> function;
  std::vector<const BatchedArray*> data;
};

// The batch must outlive these.
std::unique_ptr<Map> make_traced_map(const TracedBatch& batch, Index problem);
TermPointer make_traced_term(const Manifold& manifold, const TracedBatch& batch, Index problem);

}  // namespace rprox
