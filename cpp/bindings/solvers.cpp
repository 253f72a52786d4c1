#include <mutex>
#include <optional>

#include "bindings/bindings.hpp"
#include "centers/global_minimum.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// The per-problem fields of a batch, and the details of its first problem that did not converge.
class Outcomes {
 public:
  explicit Outcomes(const Batch& batch) : batched_(!batch.shape.empty()) {
    if (!batched_) return;
    arrays_ =
        py::make_tuple(column(batch, fun_), column(batch, iterations_), column(batch, evaluations_),
                       column(batch, status_), column(batch, residual_), column(batch, is_global_));
  }

  void store(Index k, const Outcome& outcome, const std::string& failure) {
    if (outcome.handed_over) handed_over_ = true;
    if (batched_) {
      fun_[k] = outcome.fun;
      iterations_[k] = outcome.iterations;
      evaluations_[k] = outcome.evaluations;
      status_[k] = std::int8_t(outcome.status);
      residual_[k] = outcome.residual;
      is_global_[k] = outcome.is_global;
      if (outcome.status == Status::converged) return;
    }
    const std::lock_guard<std::mutex> lock(mutex_);
    if (example_index_ >= 0 && example_index_ < k) return;
    example_index_ = k;
    example_ = outcome;
    failure_ = failure;
  }

  bool met_non_finite() const { return example_.status == Status::non_finite; }

  py::object fields() const {
    if (batched_) return arrays_;
    return py::make_tuple(example_.fun, example_.iterations, example_.evaluations,
                          int(example_.status), example_.residual, example_.is_global);
  }

  py::tuple details() const {
    return py::make_tuple(example_index_, name_of(example_.fault), name_of(example_.criterion.kind),
                          example_.criterion.threshold, example_.measured, failure_,
                          example_.violation, bool(handed_over_));
  }

 private:
  template <class T>
  static py::array column(const Batch& batch, T*& data) {
    py::array_t<T> array(batch.shape);
    data = array.mutable_data();
    return std::move(array);
  }

  bool batched_;
  py::object arrays_;
  double *fun_ = nullptr, *residual_ = nullptr;
  std::int64_t *iterations_ = nullptr, *evaluations_ = nullptr;
  std::int8_t* status_ = nullptr;
  bool* is_global_ = nullptr;
  std::atomic<bool> handed_over_{false};  // in any problem
  std::mutex mutex_;
  Index example_index_ = -1;
  Outcome example_;
  std::string failure_;
};

py::list to_tables(const std::vector<std::vector<Record>>& histories) {
  py::list tables;
  for (const auto& records : histories) {
    static_assert(sizeof(Record) == 4 * sizeof(double));
    tables.append(py::array_t<double>(Shape{Index(records.size()), 4},
                                      reinterpret_cast<const double*>(records.data())));
  }
  return tables;
}

// Returns x, the fields and details of Outcomes, the histories or None, and a row of
// `multiplier_count` multipliers for each problem. One that failed at its start gets zeros.
py::tuple solve(py::handle owner, py::handle settings, py::handle g_parts, py::handle h_parts,
                py::handle start, const py::tuple& criteria, py::handle callback, bool keep_history,
                Index multiplier_count, int threads, py::handle progress) {
  Supervision supervision;
  supervision.start_time = monotonic_seconds();
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  Batch batch;
  const SumPlan g(space, g_parts, batch);
  std::optional<SumPlan> h;
  if (!h_parts.is_none()) h.emplace(space, h_parts, batch);
  const Operand* x0 = start.is_none() ? nullptr : &batch.add_points(space, start, "x0");
  const Solver solver = DictSettings(settings, &space, &batch).make<SolverFamily>(manifold);
  batch.broadcast();
  py::array solutions = space.geometry.allocate(batch.shape);
  py::array multipliers = py::array_t<double>(Shape{batch.count, multiplier_count});
  // A single problem's first evaluation doubles as the check of its points.
  const bool batched = !batch.shape.empty(),
             check_deferred = !batched && manifold.distance_sum_checks_points;
  batch.check_points(threads, check_deferred);

  for (std::size_t i = 0; i < criteria.size(); i += 2) {
    supervision.criteria.push_back(
        {member_named<CriterionKind>(to_text(criteria[i])), criteria[i + 1].cast<double>()});
  }
  if (!callback.is_none()) {
    supervision.callback = [&](Index k, Index iteration, const Report& report) {
      const WithGil gil;
      return call_python(callback, space.geometry.copy_out(report.x), report.fun, iteration,
                         report.residual, k, to_tuple(batch.shape))
          .cast<bool>();
    };
  }
  // Progress counts problems in a batch and iterations otherwise.
  Progress state;
  const bool counting = !progress.is_none();
  std::function<void()> show_progress;
  if (counting) {
    if (!batched) supervision.progress = &state;
    show_progress = [&] {
      call_python(progress, Index(state.count),
                  batched ? py::cast(batch.count) : py::object(py::none()), double(state.residual),
                  double(state.tolerance));
    };
  }

  double *out = doubles(solutions), *rows = doubles(multipliers);
  Outcomes outcomes(batch);
  std::vector<std::vector<Record>> histories(std::size_t(keep_history ? batch.count : 0));
  const auto solve_one = [&](Index k) {
    double* x = out + k * manifold.size;
    const TermPointer smooth = g.build(k), nonsmooth = h ? h->build(k) : nullptr;
    Monitor monitor(manifold, supervision, k, {x0 ? x0->at(k) : nullptr, smooth.get()}, x,
                    keep_history ? &histories[std::size_t(k)] : nullptr);
    std::string failure;
    const auto attempt = [&](const auto& work) {
      try {
        work();
      } catch (const ProblemFailure& error) {
        if (!batched) throw;
        monitor.abandon(Status::failed);
        if (failure.empty()) failure = error.what();
      }
    };
    attempt([&] { solve_problem(manifold, solver, k, *smooth, nonsmooth.get(), monitor); });
    if (!monitor.has_answer()) attempt([&] { monitor.write_start(x); });
    monitor.outcome.multipliers.resize(std::size_t(multiplier_count));
    copy(multiplier_count, monitor.outcome.multipliers.data(), rows + k * multiplier_count);
    outcomes.store(k, monitor.outcome, failure);
    if (counting && batched) ++state.count;
  };

  run_released(
      manifold, threads,
      [&] {
        const double cost = g.cost + (h ? h->cost : 0);
        const bool in_python = g.calls_python || (h && h->calls_python) || supervision.callback;
        if (batched && !in_python) return for_each_problem(batch.count, cost, solve_one);
        // Python runs on the calling thread, in order.
        for (Index k = 0; k < batch.count; ++k) solve_one(k);
      },
      show_progress);
  if (check_deferred && outcomes.met_non_finite()) batch.check_points(threads);
  if (counting) show_progress();
  return py::make_tuple(solutions, outcomes.fields(), outcomes.details(),
                        keep_history ? py::object(to_tables(histories)) : py::none(), multipliers);
}

py::array three_cuts(py::handle offset_values, py::handle gram_values, double rho) {
  const Operand offsets(offset_values, "offsets", {3}), gram(gram_values, "gram", {3, 3});
  if (offsets.count != 1 || gram.count != 1) throw py::value_error("one subproblem at a time");
  py::array weights = py::array_t<double>(3);
  solve_three_cuts(3, offsets.data, gram.data, rho, doubles(weights));
  return weights;
}

}  // namespace

void bind_solvers(py::module_& module) {
  py::dict codes;
  for (int code = 0; !name_of(Status(code)).empty(); ++code)
    codes[py::cast(name_of(Status(code)))] = code;
  module.attr("status_codes") = codes;
  module.def("solve", &solve);
  module.def("three_cuts", &three_cuts);
}

}  // namespace rprox
