// The Nlpsol subclass. It keeps what CasADi needs in C++ and hands each solve to solver.py.
#include <atomic>
#include <casadi/core/nlpsol_impl.hpp>
#include <casadi/core/serializing_stream.hpp>
#include <memory>
#include <mutex>

#include "python.hpp"

namespace casadi {
namespace {

constexpr int FORMAT_VERSION = 1;
constexpr const char* PYTHON_SIDE = "regqn.casadi.solver";

struct RegqnMemory : NlpsolMemory {
  Dict stats;  // guarded by Python's lock
  std::atomic<bool> busy{false};
};

struct BusyScope {
  explicit BusyScope(RegqnMemory& memory) : busy(memory.busy) { busy = true; }
  ~BusyScope() { busy = false; }
  std::atomic<bool>& busy;
};

class Regqn : public Nlpsol {
 public:
  Regqn(const std::string& name, const Function& nlp) : Nlpsol(name, nlp) {}

  explicit Regqn(DeserializingStream& stream) : Nlpsol(stream) {
    int version = stream.version("Regqn");
    casadi_assert(version <= FORMAT_VERSION,
                  "This solver was saved in format " + str(version) +
                      ", and this regqn reads formats up to " + str(FORMAT_VERSION) +
                      ". Upgrade regqn.");
    stream.unpack("Regqn::solver_options", solver_options_);
    stream.unpack("Regqn::function_options", function_options_);
  }

  ~Regqn() override {
    clear_mem();
    if (python::is_running()) {
      python::Lock lock;
      solver_.reset();
    } else {
      solver_.release();  // The interpreter is gone, and its objects with it.
    }
  }

  const char* plugin_name() const override { return "regqn"; }
  std::string class_name() const override { return "Regqn"; }

  static const Options options_;
  const Options& get_options() const override { return options_; }

  void init(const Dict& opts) override {
    // nlp_grad costs as much to build as all else. Without parameters only sensitivities use it.
    no_nlp_grad_ = oracle_.nnz_in(NL_P) == 0;
    for (const char* name : {"calc_multipliers", "calc_lam_x", "calc_f", "calc_g"}) {
      if (opts.count(name)) no_nlp_grad_ = false;
    }
    Nlpsol::init(opts);
    casadi_assert(callback_step_ > 0, "Option 'iteration_callback_step' must be at least 1.");
    if (post_expand_) expand();
    if (opts.count("regqn")) solver_options_ = opts.at("regqn");

    // The functions worth compiling are the ones that Python builds.
    function_options_ = common_options_;
    for (const char* name : {"jit", "jit_options", "jit_cleanup", "compiler"}) {
      if (opts.count(name)) function_options_[name] = opts.at(name);
    }
    jit_ = false;
    jit_serialize_ = "source";
  }

  // Runs after init and after deserialization.
  void finalize() override {
    Nlpsol::finalize();
    python::Lock lock;
    // Python reads oracle() and info() through a handle of its own, which it does not keep.
    python::Object handle = python::import_module("casadi").call("Function", "()");
    *static_cast<Function*>(handle.field("this").call("__int__", "()").address()) = self();
    solver_ = std::make_unique<python::Object>(
        python::import_module(PYTHON_SIDE).call("Solver", "(O)", handle.get()));
  }

  Dict info() const override {
    const std::vector<char>& is_bound = detect_simple_bounds_is_simple_;
    Dict info{{"options", solver_options_},
              {"function_options", function_options_},
              {"rows_made_bounds", std::vector<bool>(is_bound.begin(), is_bound.end())},
              {"iteration_callback_step", callback_step_},
              {"iteration_callback_ignore_errors", iteration_callback_ignore_errors_}};
    if (!fcallback_.is_null()) info["iteration_callback"] = fcallback_;
    return info;
  }

  using Nlpsol::get_function;
  const Function& get_function(const std::string& name) const override {
    if (name != "nlp_grad" || has_function(name)) return Nlpsol::get_function(name);
    std::lock_guard<std::mutex> lock(nlp_grad_mutex_);
    if (nlp_grad_.is_null()) {
      nlp_grad_ = oracle_.factory(name, {"x", "p", "lam:f", "lam:g"},
                                  {"f", "g", "grad:gamma:x", "grad:gamma:p"},
                                  {{"gamma", {"f", "g"}}});
    }
    return nlp_grad_;
  }

  void* alloc_mem() const override { return new RegqnMemory(); }
  void free_mem(void* memory) const override { delete static_cast<RegqnMemory*>(memory); }

  int init_mem(void* memory) const override {
    for (const char* name : {"nlp_f", "nlp_grad_f", "nlp_g", "nlp_jac_g"}) {
      static_cast<RegqnMemory*>(memory)->add_stat(name);
    }
    return Nlpsol::init_mem(memory);
  }

  // CasADi gives every direct call the same memory, so a second one would corrupt the first.
  void set_work(void* memory, const double**& arg, double**& res, casadi_int*& iw,
                double*& w) const override {
    std::atomic<bool>& busy = static_cast<RegqnMemory*>(memory)->busy;
    // With detect_simple_bounds a call may end without reaching solve(), which clears the flag.
    casadi_assert(!(detect_simple_bounds_is_simple_.empty() ? busy.exchange(true) : busy.load()),
                  "This solver is already running. Give each thread a solver of its own, or call "
                  "it through solver.map(n, 'thread').");
    Nlpsol::set_work(memory, arg, res, iw, w);
  }

  // Left to solve(), so that a refusal too clears the flag.
  void check_inputs(void*) const override {}

  int solve(void* opaque) const override {
    auto* memory = static_cast<RegqnMemory*>(opaque);
    BusyScope scope(*memory);
    Nlpsol::check_inputs(memory);
    casadi_nlpsol_data<double>& data = memory->d_nlp;
    std::vector<double> parameters(np_);
    casadi_copy(data.p, np_, parameters.data());  // An absent input is a null pointer.

    python::Lock lock;
    memory->stats = {{"return_status", "NonIpopt_Exception_Thrown"}, {"iter_count", 0}};
    const size_t size = nx_ + ng_;
    python::Object answer = solver_->call(
        "solve", "(nOOOOO)", reinterpret_cast<ssize_t>(memory), python::Object(data.z, nx_).get(),
        python::Object(parameters.data(), np_).get(), python::Object(data.lbz, size).get(),
        python::Object(data.ubz, size).get(), python::Object(data.lam + nx_, ng_).get());
    copy_exactly(answer.field("values").numbers(), size, data.z);
    copy_exactly(answer.field("multipliers").numbers(), size, data.lam);
    data.objective = answer.field("objective").number();
    record_stats(answer, *memory);
    if (error_on_fail_ && !memory->success) {
      casadi_error("nlpsol process failed. " + answer.field("message").text() +
                   " Set 'error_on_fail' option to false to ignore this error.");
    }
    return 0;
  }

  Dict get_stats(void* memory) const override {
    python::Lock lock;
    return combine(static_cast<RegqnMemory*>(memory)->stats, Nlpsol::get_stats(memory));
  }

  void codegen_declarations(CodeGenerator&) const override {
    casadi_error("regqn runs in Python, so C code cannot be generated for this solver. To compile "
                 "the model's functions, give the solver the option 'jit'.");
  }

  void serialize_body(SerializingStream& stream) const override {
    Nlpsol::serialize_body(stream);
    stream.version("Regqn", FORMAT_VERSION);
    stream.pack("Regqn::solver_options", solver_options_);
    stream.pack("Regqn::function_options", function_options_);
  }

 private:
  static void copy_exactly(const std::vector<double>& source, size_t size, double* target) {
    casadi_assert_dev(source.size() == size);
    std::copy(source.begin(), source.end(), target);
  }

  static void record_stats(const python::Object& answer, RegqnMemory& memory) {
    const std::string unified = answer.field("unified_return_status").text();
    for (UnifiedReturnStatus status :
         {SOLVER_RET_SUCCESS, SOLVER_RET_LIMITED, SOLVER_RET_NAN, SOLVER_RET_INFEASIBLE}) {
      if (unified == string_from_UnifiedReturnStatus(status)) memory.unified_return_status = status;
    }
    memory.success = memory.unified_return_status == SOLVER_RET_SUCCESS;

    python::Object calls = answer.field("calls");
    for (ssize_t row = 0; row < calls.size(); ++row) {
      FStats& stats = memory.fstats.at(calls[row][0].text());
      stats.n_call = static_cast<casadi_int>(calls[row][1].number());
      stats.t_wall = calls[row][2].number();
    }
    python::Object history = answer.field("history");
    Dict iterations;
    for (ssize_t row = 0; row < history.size(); ++row) {
      iterations[history[row][0].text()] = history[row][1].numbers();
    }
    memory.stats = {{"return_status", answer.field("return_status").text()},
                    {"message", answer.field("message").text()},
                    {"iter_count", static_cast<casadi_int>(answer.field("iterations").number())},
                    {"iterations", iterations}};
  }

  Dict solver_options_;
  Dict function_options_;
  std::unique_ptr<python::Object> solver_;
  mutable Function nlp_grad_;
  mutable std::mutex nlp_grad_mutex_;
};

const Options Regqn::options_ = {
    {&Nlpsol::options_},
    {{"regqn", {OT_DICT, "Options to be passed to regqn. doc_nlpsol('regqn') lists them."}}}};

}  // namespace
}  // namespace casadi

REGQN_EXPORT int casadi_register_nlpsol_regqn(casadi::Nlpsol::Plugin* plugin) {
  using namespace casadi;
  // CasADi keeps the pointer. It registers one plugin at a time, so no thread waits here.
  static const std::string documentation = [] {
    python::Lock lock;
    return python::import_module(PYTHON_SIDE).call("documentation", "()").text();
  }();
  plugin->name = "regqn";
  plugin->doc = documentation.c_str();
  plugin->version = CASADI_VERSION;
  plugin->options = &Regqn::options_;
  plugin->creator = [](const std::string& name, const Function& nlp) -> Nlpsol* {
    return new Regqn(name, nlp);
  };
  plugin->deserialize = [](DeserializingStream& stream) -> ProtoFunction* {
    return new Regqn(stream);
  };
  return 0;
}
