// What Eigen provides. No other file includes it, which keeps the build short.

#include <Eigen/Core>
#include <Eigen/SVD>

#include "linalg/products.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "runtime/call.hpp"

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

template <int Order>
using Dense = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Order>;

template <class Use>
void with_eigen_map(View<double> view, Index rows, Index columns, const Use& use) {
  using Stride = Eigen::OuterStride<>;
  if (view.column_stride == 1) {
    use(Eigen::Map<const Dense<Eigen::RowMajor>, 0, Stride>(view.data, rows, columns,
                                                            Stride(view.row_stride)));
  } else {
    use(Eigen::Map<const Dense<Eigen::ColMajor>, 0, Stride>(view.data, rows, columns,
                                                            Stride(view.column_stride)));
  }
}

}  // namespace

Lane logarithm(Lane x) {
  return map_slots(x, [](const LaneArray& a) { return LaneArray(a.log()); });
}

Lane exponential(Lane x) {
  return map_slots(x, [](const LaneArray& a) { return LaneArray(a.exp()); });
}

void singular_value_decomposition(Index n, const double* a, double* u, double* values, double* v) {
  using Matrix = Dense<Eigen::RowMajor>;
  if (!all_finite(n * n, a)) {
    for (double* out : {u, v}) std::fill_n(out, n * n, kNaN);
    return void(std::fill_n(values, n, kNaN));
  }
  const Eigen::JacobiSVD<Matrix, Eigen::NoQRPreconditioner> svd(
      Eigen::Map<const Matrix>(a, n, n), Eigen::ComputeFullU | Eigen::ComputeFullV);
  copy(n * n, svd.matrixU().data(), u);
  copy(n * n, svd.matrixV().data(), v);
  copy(n, svd.singularValues().data(), values);
}

void multiply_blocked(Index rows, Index columns, Index depth, View<double> a, View<double> b,
                      double* c) {
  // Panels of about 1e9 operations, so that a huge product can be interrupted.
  const Index panel = std::max<Index>(32, (Index(1) << 30) / (columns * depth));
  for (Index first = 0; first < rows; first += panel) {
    if (rows > panel) checkpoint();
    const Index count = std::min(panel, rows - first);
    Eigen::Map<Dense<Eigen::RowMajor>> result(c + first * columns, count, columns);
    with_eigen_map(a.from(first, 0), count, depth, [&](const auto& left) {
      with_eigen_map(b, depth, columns,
                     [&](const auto& right) { result.noalias() = left * right; });
    });
  }
}

}  // namespace rprox
