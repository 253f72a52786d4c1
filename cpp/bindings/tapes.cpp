// Building traces from Python, an array of nodes at a time, and the terms that run them.

#include "bindings/bindings.hpp"
#include "terms/traced.hpp"

namespace rprox {
namespace {

using Nodes = py::array_t<Node, py::array::c_style>;

Nodes like(const py::array& other, Index dropped_axes = 0) {
  return Nodes(Shape(other.shape(), other.shape() + other.ndim() - dropped_axes));
}

const Node* checked(const Trace& trace, const Nodes& nodes, Index count) {
  const auto is_node = [&](Node node) { return node >= 0 && node < trace.size(); };
  if (nodes.size() != count || !std::all_of(nodes.data(), nodes.data() + count, is_node))
    throw py::value_error("these are not nodes of the trace, or not as many as the others");
  return nodes.data();
}

Nodes constants(Trace& trace, const py::array_t<double, py::array::c_style>& values) {
  Nodes found = like(values);
  std::transform(values.data(), values.data() + values.size(), found.mutable_data(),
                 [&](double value) { return trace.constant(value); });
  return found;
}

Nodes inputs(Trace& trace, bool is_data, Index first, Index count) {
  Nodes found(count);
  Node* out = found.mutable_data();
  for (Index i = 0; i < count; ++i)
    out[i] = trace.input(is_data ? Source::data : Source::point, first + i);
  return found;
}

Nodes apply_to_all(Trace& trace, py::handle name, const py::args& operands) {
  const auto operation = member_named<Opcode>(to_text(name));
  if (Index(operands.size()) != operand_count(operation) || operands.empty() ||
      operation > Opcode::where)
    throw py::value_error("wrong operands");
  std::vector<Nodes> arrays;
  for (const py::handle operand : operands) arrays.push_back(operand.cast<Nodes>());
  Nodes found = like(arrays[0]);
  const Node* given[3] = {};
  for (std::size_t k = 0; k < arrays.size(); ++k)
    given[k] = checked(trace, arrays[k], found.size());
  Node* out = found.mutable_data();
  for (Index i = 0, count = found.size(); i < count; ++i)
    out[i] =
        trace.apply(operation, given[0][i], given[1] ? given[1][i] : 0, given[2] ? given[2][i] : 0);
  return found;
}

Nodes sum_last_axis(Trace& trace, const Nodes& terms) {
  if (terms.ndim() == 0) throw py::value_error("there is no axis");
  Nodes found = like(terms, 1);
  const Index length = terms.shape(terms.ndim() - 1);
  const Node* given = checked(trace, terms, terms.size());
  Node* out = found.mutable_data();
  for (Index i = 0, count = found.size(); i < count; ++i)
    out[i] = trace.sum(given + i * length, length);
  return found;
}

// The operation, its two first operands, its degree, and the value of a constant or NaN.
py::tuple describe(const Trace& trace, Node node) {
  if (node < 0 || node >= trace.size()) throw py::index_error();
  const Trace::Entry& entry = trace[node];
  return py::make_tuple(name_of(entry.operation), entry.operands[0], entry.operands[1],
                        int(entry.degree), trace.is_constant(node) ? trace.value(node) : kNaN);
}

std::shared_ptr<TracedFunction> extract(const Trace& trace, const Nodes& outputs,
                                        Index point_size) {
  const Node* first = checked(trace, outputs, outputs.size());
  return std::make_shared<TracedFunction>(trace, std::vector<Node>(first, first + outputs.size()),
                                          point_size);
}

// "data" holds pairs of an array and the shape of one problem's part. "sites" is None, or has
// "arity" sites in each row, out of "inputs" entries in all.
std::shared_ptr<const TracedBatch> read_batch(ProblemSettings& settings) {
  DictSettings& objects = DictSettings::of(settings);
  const auto batch = std::make_shared<TracedBatch>();
  batch->function = objects.object("function").cast<std::shared_ptr<TracedFunction>>();
  for (const py::handle item : objects.object("data")) {
    const auto pair = py::reinterpret_borrow<py::tuple>(item);
    batch->data.push_back(&objects.batch().add(pair[0], "data", to_shape(pair[1])));
  }
  batch->inputs = settings.integer("inputs"), batch->arity = settings.integer("arity");
  if (settings.given("sites")) batch->sites = settings.indices("sites");
  if (batch->sites.data) batch->rows = batch->sites.count / batch->arity;
  return batch;
}

TermPlan plan_traced(const Manifold& manifold, ProblemSettings& settings) {
  const auto batch = read_batch(settings);
  return {
      [&manifold, batch](Index k) { return ScaledTerm{1, make_traced_term(manifold, *batch, k)}; },
      manifold.cost + batch->cost()};
}
const TermRegistration kTraced{"traced", plan_traced};

TermPlan plan_composed_traced(const Manifold& manifold, ProblemSettings& settings) {
  const auto batch = read_batch(settings);
  return plan_composed(
      manifold, settings, batch->inputs, [batch](Index k) { return make_traced_map(*batch, k); },
      batch->cost());
}
const TermRegistration kComposedTraced{"composed_traced", plan_composed_traced};

}  // namespace

void bind_tapes(py::module_& module) {
  py::class_<TracedFunction, std::shared_ptr<TracedFunction>>(module, "TracedFunction",
                                                              py::module_local());
  py::class_<Trace>(module, "Trace", py::module_local())
      .def(py::init<Index>())
      .def("constants", &constants)
      .def("inputs", &inputs)
      .def("apply", &apply_to_all)
      .def("sum", &sum_last_axis)
      .def("describe", &describe)
      .def("extract", &extract);
}

}  // namespace rprox
