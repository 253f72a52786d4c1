// What Eigen provides. No other file includes it, which keeps the build short.

#include <Eigen/Core>
#include <Eigen/OrderingMethods>
#include <Eigen/SVD>

#include "linalg/products.hpp"
#include "linalg/sparse_cholesky.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

using LaneArray = Eigen::Array<double, kLanes, 1>;

template <class Function>
Lane map_slots(Lane x, const Function& function) {
  LaneArray array;
  store(array.data(), x);
  array = function(array);
  return load(array.data());
}

}  // namespace

Lane logarithm(Lane x) {
  return map_slots(x, [](const LaneArray& a) { return LaneArray(a.log()); });
}

Lane exponential(Lane x) {
  return map_slots(x, [](const LaneArray& a) { return LaneArray(a.exp()); });
}

std::vector<Place> minimum_degree_order(const Pattern& graph) {
  const auto n = Place(graph.rows());
  Eigen::SparseMatrix<char, Eigen::ColMajor, Place> matrix(n, n);
  matrix.reserve(graph.entries() + n);
  for (Place k = 0; k < n; ++k) {
    matrix.startVec(k);
    matrix.insertBackByOuterInnerUnordered(k, k) = 1;
    for (const Place* other = graph.begin(k); other < graph.end(k); ++other)
      matrix.insertBackByOuterInnerUnordered(k, *other) = 1;
  }
  matrix.finalize();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, Place> order;
  Eigen::internal::minimum_degree_ordering(matrix, order);
  return {order.indices().data(), order.indices().data() + n};
}

void two_sided_jacobi(Index n, const double* a, double* u, double* values, double* v) {
  using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  if (!all_finite(n * n, a)) {
    for (double* out : {u, v}) std::fill_n(out, n * n, kNaN);
    return void(std::fill_n(values, n, kNaN));
  }
  const Eigen::JacobiSVD<Matrix, Eigen::NoQRPreconditioner> svd(
      Eigen::Map<const Matrix>(a, n, n), Eigen::ComputeFullU | Eigen::ComputeFullV);
  // The many rotations of a large matrix let the lengths of the vectors drift.
  Eigen::Map<Matrix>(u, n, n) = svd.matrixU().colwise().normalized();
  Eigen::Map<Matrix>(v, n, n) = svd.matrixV().colwise().normalized();
  copy(n, svd.singularValues().data(), values);
}

}  // namespace rprox
