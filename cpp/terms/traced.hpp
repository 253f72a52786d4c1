#pragma once

#include "tapes/traced_function.hpp"
#include "terms/composite.hpp"

namespace rprox {

// A traced function, with the arrays whose items make up the data of each problem. It reads the
// whole point, or is applied to each row of a table of sites, with that row of the data.
struct TracedBatch {
  Index outputs() const { return rows * function->outputs; }
  Index data_size() const;  // of one row
  void write_data(Index problem, Index row, Index stride, double* out) const;
  double cost() const;

  std::shared_ptr<const TracedFunction> function;
  std::vector<const BatchedArray*> data;
  IndexArray sites;
  Index rows = 1, arity = 1;  // the latter counts the sites in a row
  Index inputs;               // the size of the whole point
};

// Runs the tapes for one problem, or for one in each lane, with arrays as in MapMatrices. The
// outputs of rows are stacked, and their gradients summed; so are their values in a `gradient`.
class TracedEvaluator {
 public:
  virtual ~TracedEvaluator() = default;

  virtual void load(Index lane, Index problem) = 0;
  // Of the Jacobian or the Hessian.
  virtual const Pattern& pattern(TapeKind which) = 0;
  virtual void run(TapeKind which, const double* x, const double* y, const double* v,
                   double* out) = 0;
};

// The batch must outlive these.
std::unique_ptr<TracedEvaluator> make_row_evaluator(const TracedBatch& batch, Index lanes);
std::unique_ptr<Map> make_traced_map(const TracedBatch& batch, Index problem);
TermPointer make_traced_term(const Manifold& manifold, const TracedBatch& batch, Index problem);

}  // namespace rprox
