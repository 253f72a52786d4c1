#pragma once

#include "bindings/arrays.hpp"
#include "terms/term.hpp"

namespace rprox {

// A Python dict of settings, whose entry "kind" names a manifold, term or solver.
class DictSettings final : public ProblemSettings {
 public:
  // A manifold has no arrays, and so needs no space and no batch.
  explicit DictSettings(py::handle dict, const Space* space = nullptr, Batch* batch = nullptr);

  // What the factory of that kind makes of `arguments` and these settings.
  template <class Family, class... Arguments>
  auto make(const Arguments&... arguments) {
    auto made = Registration<Family>::find(text("kind"))(arguments..., *this);
    refuse_unread();
    return made;
  }

  // For the factories of objects that are written in Python.
  static DictSettings& of(Settings& settings) { return static_cast<DictSettings&>(settings); }
  py::handle object(const char* name);
  Batch& batch() const { return *batch_; }
  const Space& space() const { return *space_; }
  // The manifold that a setting names, for as long as the call lasts.
  const Space& space(const char* name) { return batch_->spaces.emplace_back(object(name)); }

  bool given(const char* name) override { return !object(name).is_none(); }
  bool flag(const char* name) override { return object(name).cast<bool>(); }
  Index integer(const char* name) override { return object(name).cast<Index>(); }
  double number(const char* name) override { return object(name).cast<double>(); }
  std::string_view text(const char* name) override { return to_text(object(name)); }
  Shape shape(const char* name) override { return to_shape(object(name)); }
  ManifoldPointer manifold(const char* name) override;
  std::vector<std::pair<ManifoldPointer, double>> scaled_manifolds(const char* name) override;
  BatchedArray& numbers(const char* name, Shape core) override;
  BatchedArray& points(const char* name, Shape leading, PointOptions options) override;
  TermPlan terms(const char* name, const char* manifold) override;
  PointOperator point_operator(const char* name) override;
  IndexArray indices(const char* name) override;
  void add_batch_axis(Index length) override { batch_->add_axes({length}); }

  bool calls_python = false;  // through a `point_operator`

 private:
  static constexpr int kMostEntries = 24;

  struct Entry {
    const char* name;
    PyObject* value;
    bool read;
  };

  void refuse_unread();

  Entry entries_[kMostEntries];
  int count_ = 0;
  const Space* space_;
  Batch* batch_;
};

// A Python term, read once and then built for each problem without the GIL.
class SumPlan {
 public:
  // `parts` holds the settings of each summand; their arrays join `batch`.
  SumPlan(const Space& space, py::handle parts, Batch& batch);

  TermPointer build(Index problem) const;

  double cost = 0;  // of one evaluation
  bool calls_python = false;

 private:
  const Manifold& manifold_;
  std::vector<std::pair<double, TermPlan>> parts_;
};

}  // namespace rprox
