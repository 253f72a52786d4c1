// What Eigen provides. No other file includes it, which keeps the build short.

#include <Eigen/Core>
#include <Eigen/SVD>

#include "linalg/products.hpp"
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
