#include <deque>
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
                       column(batch, status_), column(batch, residual_), column(batch, is_global_),
                       column(batch, violation_), column(batch, on_edge_));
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
      on_edge_[k] = outcome.fault == Fault::edge;
      violation_[k] = outcome.violation;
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
                          int(example_.status), example_.residual, example_.is_global,
                          example_.violation, example_.fault == Fault::edge);
  }

  py::tuple details() const {
    return py::make_tuple(example_index_, name_of(example_.fault), name_of(example_.criterion.kind),
                          example_.criterion.threshold, example_.measured, failure_,
                          bool(handed_over_));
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
  double *fun_ = nullptr, *residual_ = nullptr, *violation_ = nullptr;
  std::int64_t *iterations_ = nullptr, *evaluations_ = nullptr;
  std::int8_t* status_ = nullptr;
  bool *is_global_ = nullptr, *on_edge_ = nullptr;
  std::atomic<bool> handed_over_{false};  // in any problem
  std::mutex mutex_;
  Index example_index_ = -1;
  Outcome example_;
  std::string failure_;
};

constexpr Index kGroupsInTurn = 64;  // at least, which share the set-up of a solver

// One problem of a batch, while it is solved.
struct Run {
  Run(const Manifold& manifold, const Supervision& supervision, Index k, TermPointer smooth,
      TermPointer nonsmooth, const double* start, double* answer, std::vector<Record>* history,
      bool batched)
      : index(k),
        g(std::move(smooth)),
        h(std::move(nonsmooth)),
        monitor(manifold, supervision, k, {start, g.get()}, answer, history),
        is_in_batch(batched) {}

  Problem problem() { return {*g, h.get(), monitor}; }

  // In a batch, an error of this problem only ends its own run. False if there was one.
  template <class Work>
  bool attempt(const Work& work) {
    try {
      return work(), true;
    } catch (const ProblemFailure& error) {
      if (!is_in_batch) throw;
      monitor.abandon(Status::failed);
      if (failure.empty()) failure = error.what();
      return false;
    }
  }

  const Index index;
  const TermPointer g, h;
  Monitor monitor;
  const bool is_in_batch;
  std::string failure;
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
// `multiplier_count` multipliers for each problem. One that failed at its start gets zeros. Unless
// `only` is None, it lists the problems to solve, and the others' rows are left unwritten.
py::tuple solve(py::handle owner, py::handle settings, py::handle g_parts, py::handle h_parts,
                py::handle start, const py::tuple& criteria, py::handle callback, bool keep_history,
                Index multiplier_count, int threads, py::handle progress, py::handle only,
                bool second_look) {
  Supervision supervision;
  supervision.takes_second_look = second_look;
  supervision.start_time = monotonic_seconds();
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  Batch batch;
  const SumPlan g(space, g_parts, batch);
  std::optional<SumPlan> h;
  if (!h_parts.is_none()) h.emplace(space, h_parts, batch);
  const Operand* x0 = start.is_none() ? nullptr : &batch.add_points(space, start, "x0");
  DictSettings own(settings, &space, &batch);
  const bool in_groups = GroupSolverRegistration::has(own.text("kind"));
  const Solver solver = in_groups ? Solver() : own.make<SolverFamily>(manifold);
  const MakeGroupSolver make_group_solver =
      in_groups ? own.make<GroupSolverFamily>(manifold) : MakeGroupSolver();
  using Indices = py::array_t<Index, py::array::c_style>;
  const Indices chosen = only.is_none() ? Indices() : only.cast<Indices>();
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
  const Index count = only.is_none() ? batch.count : chosen.size();
  const Index* order = only.is_none() ? nullptr : chosen.data();
  const auto begin = [&](std::deque<Run>& runs, Index place) -> Run& {
    const Index k = order ? order[place] : place;
    return runs.emplace_back(manifold, supervision, k, g.build(k), h ? h->build(k) : nullptr,
                             x0 ? x0->at(k) : nullptr, out + k * manifold.size,
                             keep_history ? &histories[std::size_t(k)] : nullptr, batched);
  };
  const auto finish = [&](Run& run) {
    const Index k = run.index;
    Outcome& outcome = run.monitor.outcome;
    if (!run.monitor.has_answer())
      run.attempt([&] { run.monitor.write_start(out + k * manifold.size); });
    outcome.multipliers.resize(std::size_t(multiplier_count));
    copy(multiplier_count, outcome.multipliers.data(), rows + k * multiplier_count);
    outcomes.store(k, outcome, run.failure);
    if (counting && batched) ++state.count;
  };
  const bool terms_in_python = own.calls_python || g.calls_python || (h && h->calls_python);
  Index width = 1;
  const auto solve_range = [&](Index first, Index used) {
    std::deque<Run> runs;
    std::vector<Problem> problems;
    std::unique_ptr<GroupSolver> together = in_groups ? make_group_solver() : nullptr;
    // A callback sees one problem after the other.
    Index taken = supervision.callback ? 1 : width;
    for (const Index end = first + used; first < end; runs.clear(), problems.clear()) {
      for (Index place = first; place < std::min(first + taken, end); ++place)
        problems.push_back(begin(runs, place).problem());
      Run& run = runs.front();
      const bool has_ended = run.attempt([&] {
        in_groups ? together->solve(problems.data(), Index(problems.size()), width)
                  : solve_problem(manifold, solver, run.index, *run.g, run.h.get(), run.monitor);
      });
      // To learn which problem of a group has failed, the rest are solved one by one.
      if (!has_ended && runs.size() > 1) {
        for (Index k = 0; keep_history && k < Index(runs.size()); ++k)
          histories[runs[k].index].clear();
        taken = 1;
        continue;
      }
      for (Run& each : runs) {
        if (in_groups)
          each.monitor.outcome.is_global =
              is_proven_global(manifold, *each.g, each.h.get(), each.monitor);
        finish(each), ++first;
      }
    }
  };

  run_released(
      manifold, threads,
      [&] {
        const double cost = g.cost + (h ? h->cost : 0);
        if (in_groups && count > 0) {
          std::deque<Run> runs;
          width = make_group_solver()->width(begin(runs, 0).problem(), terms_in_python);
        }
        // Python runs on the calling thread, in order.
        if (!batched || terms_in_python || supervision.callback) return solve_range(0, count);
        for_problem_ranges(count, cost, in_groups ? kGroupsInTurn * width : 1, solve_range);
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
  py::register_exception<TooLarge>(module, "TooLarge");
  module.def("solve", &solve);
  module.def("three_cuts", &three_cuts);
}

}  // namespace rprox
