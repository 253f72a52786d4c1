#include "bindings/dict_settings.hpp"

#include <cstring>

namespace rprox {

DictSettings::DictSettings(py::handle dict, const Space* space, Batch* batch)
    : space_(space), batch_(batch) {
  if (!PyDict_Check(dict.ptr()) || PyDict_Size(dict.ptr()) > kMostEntries) {
    throw py::type_error("settings must be a small dict");
  }
  PyObject *key, *value;
  for (Py_ssize_t at = 0; PyDict_Next(dict.ptr(), &at, &key, &value);) {
    entries_[count_++] = {to_text(key).data(), value, false};
  }
}

py::handle DictSettings::object(const char* name) {
  for (Entry* entry = entries_; entry < entries_ + count_; ++entry) {
    if (*entry->name != *name || std::strcmp(entry->name, name) != 0) continue;
    entry->read = true;
    return entry->value;
  }
  throw py::value_error("the setting '" + std::string(name) + "' is missing");
}

void DictSettings::refuse_unread() {
  for (const Entry* entry = entries_; entry < entries_ + count_; ++entry) {
    if (entry->read) continue;
    throw py::value_error(std::string(text("kind")) + " has no setting '" + entry->name + "'");
  }
}

ManifoldPointer DictSettings::manifold(const char* name) {
  return Space(object(name)).geometry.manifold;
}

std::vector<std::pair<ManifoldPointer, double>> DictSettings::scaled_manifolds(const char* name) {
  std::vector<std::pair<ManifoldPointer, double>> found;
  for (const py::handle item : object(name)) {
    const auto pair = py::reinterpret_borrow<py::tuple>(item);
    found.emplace_back(Space(pair[0]).geometry.manifold, pair[1].cast<double>());
  }
  return found;
}

BatchedArray& DictSettings::numbers(const char* name, Shape core) {
  return batch_->add(object(name), name, std::move(core));
}

BatchedArray& DictSettings::points(const char* name, Shape leading, PointOptions options) {
  Operand& points = batch_->add_points(options.manifold ? Space(object(options.manifold)) : *space_,
                                       object(name), name, std::move(leading));
  Batch::PointCheck& check = batch_->checks.back();
  if (options.weights) check.mask = batch_->last_named(options.weights);
  check.read_by_evaluation = options.read_by_evaluation;
  if (!options.checked) batch_->checks.pop_back();
  return points;
}

TermPlan DictSettings::terms(const char* name, const char* manifold) {
  const auto sum =
      std::make_shared<SumPlan>(manifold ? space(manifold) : space(), object(name), *batch_);
  return {[sum](Index k) { return ScaledTerm{1, sum->build(k)}; }, sum->cost, sum->calls_python};
}

ProblemSettings::PointOperator DictSettings::point_operator(const char* name) {
  const py::handle function = object(name);
  if (function.is_none()) return {};
  calls_python = true;
  return [function, &geometry = space_->geometry, source = "the result of " + std::string(name)](
             const double* x, const double* v, double* out) {
    const WithGil gil;
    geometry.copy_in(call_python(function, geometry.copy_out(x), geometry.copy_out(v)),
                     source.c_str(), out);
  };
}

IndexArray DictSettings::indices(const char* name) {
  using Indices = py::array_t<Index, py::array::c_style>;
  if (!py::isinstance<Indices>(object(name)))
    throw py::type_error(std::string(name) + " must be a contiguous array of intp");
  const auto array = py::reinterpret_borrow<Indices>(object(name));
  return {array.data(), array.size()};
}

SumPlan::SumPlan(const Space& space, py::handle parts, Batch& batch) : manifold_(space.manifold) {
  for (const py::handle part : parts) {
    DictSettings settings(part, &space, &batch);
    const double scale = settings.number("scale");
    const TermPlan& plan = parts_.emplace_back(scale, settings.make<TermFamily>(manifold_)).second;
    cost += plan.cost > 0 ? plan.cost : manifold_.cost;
    calls_python |= plan.calls_python;
  }
}

TermPointer SumPlan::build(Index problem) const {
  std::vector<ScaledTerm> terms;
  for (const auto& [scale, plan] : parts_) {
    terms.push_back(plan.build(problem));
    terms.back().scale *= scale;
  }
  return make_sum(manifold_, std::move(terms));
}

}  // namespace rprox
