#include "bindings/bindings.hpp"
#include "graphs/pose_graph.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

using Edges = py::array_t<Index, py::array::c_style>;

// Calls body(graph, problem) for each graph of a batch. The edges must be in range.
template <class Body>
void for_graphs(const Operand& relative, const Operand& weights, const Edges& edges, Index nodes,
                Index d, int threads, const Body& body) {
  const Index count = edges.shape(0), side = relative.core[1];
  if (relative.core[0] != count || weights.core[0] != count || weights.count != relative.count ||
      side > PoseGraph::kMostSide)
    throw py::value_error("the arrays of the graph do not fit each other");
  run_released(threads, [&, ends = edges.data()] {
    for_each_problem(relative.count, 500.0 * double(count), [&](Index k) {
      body(PoseGraph{nodes, count, d, side, ends, relative.at(k), weights.at(k)}, k);
    });
  });
}

py::array bound_linear_start(py::handle manifold, const Edges& edges, py::handle measured,
                             py::handle precisions, Index nodes, Index d, int threads) {
  const Space space(manifold);
  const Index side = space.geometry.shape.at(0);
  const Operand relative(measured, "relative", {-1, side, side}),
      weights(precisions, "weights", {-1, 2});
  py::array x = space.geometry.allocate({relative.count, nodes});
  for_graphs(relative, weights, edges, nodes, d, threads,
             [&, out = doubles(x)](const PoseGraph& graph, Index k) {
               write_linear_start(space.manifold, graph, out + k * nodes * side * side);
             });
  return x;
}

py::array bound_certify(py::handle points, const Edges& edges, py::handle measured,
                        py::handle precisions, Index d, int threads) {
  const Operand x(points, "x", {-1, -1, -1}),
      relative(measured, "relative", {-1, x.core[1], x.core[1]}),
      weights(precisions, "weights", {-1, 2});
  py::array_t<bool> passes(relative.count);
  for_graphs(relative, weights, edges, x.core[0], d, threads,
             [&, out = passes.mutable_data()](const PoseGraph& graph, Index k) {
               out[k] = is_certified(graph, x.at(k));
             });
  return passes;
}

Edges bound_components(const Edges& edges, const py::array_t<bool, py::array::c_style>& is_used,
                       Index nodes) {
  Edges labels(nodes);
  label_components(nodes, is_used.size(), edges.data(), is_used.data(), labels.mutable_data());
  return labels;
}

}  // namespace

void bind_graphs(py::module_& module) {
  module.def("linear_start", &bound_linear_start);
  module.def("certify", &bound_certify);
  module.def("components", &bound_components);
}

}  // namespace rprox
