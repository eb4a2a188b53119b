// The Nlpsol subclass. It keeps what CasADi needs in C++ and hands each solve to solver.py.
#include <casadi/core/nlpsol_impl.hpp>
#include <casadi/core/serializing_stream.hpp>
#include <algorithm>
#include <map>
#include <memory>
#include <mutex>

#include "python.hpp"

namespace casadi {
namespace {

using Names = std::vector<std::string>;

constexpr int FORMAT_VERSION = 2;
constexpr const char* PYTHON_SIDE = "regqn.casadi.solver";
constexpr const char* NO_CODE =
    "regqn runs in Python, so C code cannot be generated for this solver. To compile the model's "
    "functions, give the solver the option 'jit', or use generate_dependencies.";

// The functions that Ipopt's plugin has, each with the option that can supply it.
struct Signature {
  std::vector<std::string> inputs, outputs;
  std::string option;
};
const std::map<std::string, Signature> FUNCTIONS = {
    {"nlp_f", {{"x", "p"}, {"f"}, ""}},
    {"nlp_g", {{"x", "p"}, {"g"}, ""}},
    {"nlp_grad_f", {{"x", "p"}, {"f", "grad:f:x"}, "grad_f"}},
    {"nlp_jac_g", {{"x", "p"}, {"g", "jac:g:x"}, "jac_g"}},
    {"nlp_hess_l", {{"x", "p", "lam:f", "lam:g"}, {"triu:hess:gamma:x:x"}, "hess_lag"}},
    {"nlp_grad", {{"x", "p", "lam:f", "lam:g"}, {"f", "g", "grad:gamma:x", "grad:gamma:p"}, ""}}};

// Options of Ipopt's plugin that have no effect here.
const std::map<std::string, TypeID> IGNORED = {
    {"pass_nonlinear_variables", OT_BOOL}, {"nonlinear_variables", OT_BOOLVECTOR},
    {"var_string_md", OT_DICT},            {"con_string_md", OT_DICT},
    {"var_integer_md", OT_DICT},           {"con_integer_md", OT_DICT},
    {"var_numeric_md", OT_DICT},           {"con_numeric_md", OT_DICT},
    {"convexify_strategy", OT_STRING},     {"convexify_margin", OT_DOUBLE},
    {"max_iter_eig", OT_DOUBLE},           {"clip_inactive_lam", OT_BOOL},
    {"inactive_lam_strategy", OT_STRING},  {"inactive_lam_value", OT_DOUBLE}};

// `function` under the names by which a solver looks for it in a compiled model.
Function under_usual_names(const Function& function, const std::string& name) {
  Signature signature = FUNCTIONS.at(name);
  for (std::vector<std::string>* names : {&signature.inputs, &signature.outputs}) {
    for (std::string& each : *names) std::replace(each.begin(), each.end(), ':', '_');
  }
  if (function.name() == name && function.name_in() == signature.inputs &&
      function.name_out() == signature.outputs) {
    return function;
  }
  const std::vector<MX> inputs = function.mx_in();
  return Function(name, inputs, function(inputs), signature.inputs, signature.outputs);
}

// CasADi gives every direct call of a function the same memory, even from several threads, and
// Nlpsol::eval keeps the call's pointers there. So the memory that CasADi knows is only a front:
// it points at scratch space, and holds the last statistics. Each call runs Nlpsol::eval a second
// time, on a memory of its own.
struct RegqnMemory : NlpsolMemory {
  RegqnMemory* front = nullptr;  // null in a front
  casadi_nlpsol_prob<double> empty_problem{};
  std::vector<double> scratch;
  Dict stats;                   // guarded by Python's lock
  std::vector<double> history;  // likewise; a row an iteration, split only when asked for
};

// Carries a call's arguments from set_work to solve.
thread_local struct {
  const double** arg;
  double** res;
  casadi_int* iw;
  double* w;
} arguments;

class Regqn : public Nlpsol {
 public:
  Regqn(const std::string& name, const Function& nlp) : Nlpsol(name, nlp) {}

  explicit Regqn(DeserializingStream& stream) : Nlpsol(stream) {
    int version = stream.version("Regqn");
    casadi_assert(version <= FORMAT_VERSION,
                  "This solver was saved in format " + str(version) +
                      ", and this regqn reads formats up to " + str(FORMAT_VERSION) +
                      ". Upgrade regqn.");
    stream.unpack("Regqn::settings", settings_);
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
    // Python supplies every output, which spares the costly nlp_grad unless sensitivities need it.
    Dict overrides{{"no_nlp_grad", true}};
    for (const char* name : {"calc_multipliers", "calc_lam_x", "calc_lam_p", "calc_f", "calc_g"}) {
      overrides[name] = false;
    }
    overrides["min_lam"] = 0.0;  // see with_min_lam
    Nlpsol::init(combine(overrides, opts));
    casadi_assert(callback_step_ > 0, "Option 'iteration_callback_step' must be at least 1.");
    if (post_expand_) expand();

    // The functions worth compiling are the ones that Python builds.
    Dict function_options = common_options_;
    for (const char* name : {"jit", "jit_options", "jit_cleanup", "compiler"}) {
      if (opts.count(name)) function_options[name] = opts.at(name);
    }
    jit_ = false;
    jit_serialize_ = "source";

    Dict supplied;
    const Dict cache = get_from_dict(opts, "cache", Dict());
    for (const auto& [name, signature] : FUNCTIONS) {
      if (opts.count(signature.option)) {
        supplied[name] = opts.at(signature.option);
      } else if (!signature.option.empty() && cache.count(name)) {
        supplied[name] = cache.at(name);
      }
    }
    for (const auto& [name, function] : supplied) {
      casadi_assert(function.is_function() && !function.as_function().is_null(),
                    "What is given for '" + FUNCTIONS.at(name).option + "' is not a function.");
    }
    std::vector<std::string> ignored;
    if (!monitor_.empty()) ignored.push_back("monitor");
    if (!specific_options_.empty()) ignored.push_back("specific_options");
    monitor_.clear();
    specific_options_.clear();
    for (const auto& entry : IGNORED) {
      if (opts.count(entry.first)) ignored.push_back(entry.first);
    }
    settings_ = {{"options", get_from_dict(opts, "regqn", Dict())},
                 {"function_options", function_options},
                 {"calc_lam_p", get_from_dict(opts, "calc_lam_p", true)},
                 {"min_lam", get_from_dict(opts, "min_lam", 0.0)},
                 {"supplied", supplied},
                 {"ignored", ignored},
                 {"instead_of_ipopt", get_from_dict(opts, "instead_of_ipopt", false)}};
    if (opts.count("ipopt")) settings_["ipopt"] = opts.at("ipopt");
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
    const python::Object keys = python::import_module(PYTHON_SIDE).call("history_keys", "()");
    for (ssize_t index = 0; index < keys.size(); ++index) {
      history_keys_.push_back(keys[index].text());
    }
  }

  Dict info() const override {
    const std::vector<char>& is_bound = detect_simple_bounds_is_simple_;
    Dict info = settings_;
    info["rows_made_bounds"] = std::vector<bool>(is_bound.begin(), is_bound.end());
    info["iteration_callback_step"] = callback_step_;
    info["iteration_callback_ignore_errors"] = iteration_callback_ignore_errors_;
    if (!fcallback_.is_null()) info["iteration_callback"] = fcallback_;
    return info;
  }

  std::vector<std::string> get_function() const override {
    std::vector<std::string> names;
    for (const auto& entry : FUNCTIONS) names.push_back(entry.first);
    return names;
  }

  bool has_function(const std::string& name) const override { return FUNCTIONS.count(name); }

  // Built on demand, as a solve uses none of them.
  const Function& get_function(const std::string& name) const override {
    if (!has_function(name)) return Nlpsol::get_function(name);  // for its error
    std::lock_guard<std::mutex> lock(functions_mutex_);
    if (!functions_.count(name)) {
      const Dict supplied = get_from_dict(settings_, "supplied", Dict());
      const Signature& signature = FUNCTIONS.at(name);
      functions_.emplace(name, supplied.count(name)
                                   ? supplied.at(name).to_function()
                                   : oracle_.factory(name, signature.inputs, signature.outputs,
                                                     {{"gamma", {"f", "g"}}}));
    }
    return functions_.at(name);
  }

  std::string generate_dependencies(const std::string& file, const Dict& opts) const override {
    CodeGenerator generator(file, opts);
    generator.add(oracle_);
    for (const std::string& name : get_function()) {
      if (name == "nlp_hess_l" && declines_hessian()) continue;
      Function function;
      try {
        function = get_function(name);
      } catch (const CasadiException&) {
        // A model need not be differentiable twice, nor in its parameters.
        if (name == "nlp_hess_l" || name == "nlp_grad") continue;
        throw;
      }
      generator.add(under_usual_names(function, name));
    }
    return generator.generate();
  }

  Function get_forward(casadi_int count, const std::string& name, const Names& inputs,
                       const Names& outputs, const Dict& opts) const override {
    return with_min_lam(Nlpsol::get_forward(count, name, inputs, outputs, opts), opts);
  }

  Function get_reverse(casadi_int count, const std::string& name, const Names& inputs,
                       const Names& outputs, const Dict& opts) const override {
    return with_min_lam(Nlpsol::get_reverse(count, name, inputs, outputs, opts), opts);
  }

  void* alloc_mem() const override { return new RegqnMemory(); }
  void free_mem(void* memory) const override { delete static_cast<RegqnMemory*>(memory); }

  int init_mem(void* opaque) const override {
    if (Nlpsol::init_mem(opaque)) return 1;
    auto& front = *static_cast<RegqnMemory*>(opaque);
    for (const auto& entry : FUNCTIONS) front.add_stat(entry.first);
    front.scratch.resize(nx_ + ng_ + 1);
    casadi_nlpsol_data<double>& data = front.d_nlp = {};
    data.prob = &front.empty_problem;
    data.z = data.lbz = data.ubz = data.lam = front.scratch.data();
    front.success = true;  // error_on_fail is for the call's own memory to apply
    return 0;
  }

  void set_work(void* memory, const double**& arg, double**& res, casadi_int*& iw,
                double*& w) const override {
    if (is_front(memory)) {
      arguments = {arg, res, iw, w};
    } else {
      Nlpsol::set_work(memory, arg, res, iw, w);
    }
  }

  void check_inputs(void* memory) const override {
    if (!is_front(memory)) Nlpsol::check_inputs(memory);
  }

  int solve(void* opaque) const override {
    auto& memory = *static_cast<RegqnMemory*>(opaque);
    if (!is_front(opaque)) return solve_in_python(memory);
    const auto [arg, res, iw, w] = arguments;
    RegqnMemory own;
    own.front = &memory;
    if (Nlpsol::init_mem(&own)) return 1;
    {
      python::Lock lock;
      memory.stats = {{"success", false},
                      {"return_status", "NonIpopt_Exception_Thrown"},
                      {"unified_return_status", "SOLVER_RET_EXCEPTION"}};
      memory.history.clear();
    }
    return eval(arg, res, iw, w, &own);
  }

  Dict get_stats(void* opaque) const override {
    python::Lock lock;
    const auto& front = *static_cast<RegqnMemory*>(opaque);
    Dict stats = combine(OracleFunction::get_stats(opaque), front.stats);
    const std::vector<double> running = solver_->call("running_history", "()").numbers();
    if (!running.empty()) {  // a callback asks, and gets what Ipopt's plugin would tell it
      stats["success"] = false;
      stats["return_status"] = "Unset";
      stats["unified_return_status"] = "SOLVER_RET_UNKNOWN";
      stats["iter_count"] = static_cast<casadi_int>(running.size() / history_keys_.size()) - 1;
      stats["iterations"] = columns_of(running);
    } else if (stats.count("iter_count")) {
      stats["iterations"] = columns_of(front.history);
    }
    return stats;
  }

  void codegen_declarations(CodeGenerator&) const override { casadi_error(NO_CODE); }

  void serialize_body(SerializingStream& stream) const override {
    Nlpsol::serialize_body(stream);
    stream.version("Regqn", FORMAT_VERSION);
    stream.pack("Regqn::settings", settings_);
  }

 private:
  static bool is_front(void* memory) { return !static_cast<RegqnMemory*>(memory)->front; }

  // CasADi takes a limit as active if its multiplier exceeds min_lam, which the tiny mark of an
  // equality does not. So only the multipliers of inequalities are held to it.
  Function with_min_lam(const Function& derivative, Dict opts) const {
    const double least = get_from_dict(settings_, "min_lam", 0.0);
    if (!(least > 0)) return derivative;
    const std::vector<MX> inputs = derivative.mx_in();
    std::vector<MX> arguments = inputs;
    const auto hold = [&](casadi_int output, casadi_int lower, casadi_int upper) {
      MX& multipliers = arguments[NLPSOL_NUM_IN + output];
      multipliers *= fabs(multipliers) > least || inputs[lower] == inputs[upper];
    };
    hold(NLPSOL_LAM_X, NLPSOL_LBX, NLPSOL_UBX);
    hold(NLPSOL_LAM_G, NLPSOL_LBG, NLPSOL_UBG);
    opts["allow_duplicate_io_names"] = true;
    return Function(derivative.name(), inputs, derivative(arguments), derivative.name_in(),
                    derivative.name_out(), opts);
  }

  // A dense Hessian can be far larger than its model, and Ipopt's scripts decline it so.
  bool declines_hessian() const {
    const Dict options = combine(get_from_dict(settings_, "options", Dict()),
                                 get_from_dict(settings_, "ipopt", Dict()));
    const auto choice = options.find("hessian_approximation");
    return choice != options.end() && choice->second.is_string() &&
           choice->second.as_string() == "limited-memory";
  }

  Dict columns_of(const std::vector<double>& history) const {
    Dict columns;
    const size_t width = history_keys_.size();
    for (size_t index = 0; index < width; ++index) {
      std::vector<double> column;
      for (size_t at = index; at < history.size(); at += width) column.push_back(history[at]);
      columns[history_keys_[index]] = column;
    }
    return columns;
  }

  // For each variable's lower and upper bound: the constraint that detect_simple_bounds made it
  // from or -1, that constraint's slope, and that constraint's own bound.
  std::vector<double> origins_of_bounds(const casadi_nlpsol_data<double>& data) const {
    std::vector<double> origins;
    const std::vector<casadi_int>& simple = detect_simple_bounds_target_g_;
    if (simple.empty()) return origins;
    const auto& detected = data.detect_bounds;
    for (casadi_int variable = 0; variable < nx_; ++variable) {
      for (const bool is_upper : {false, true}) {
        const casadi_int index = (is_upper ? detected.target_u : detected.target_l)[variable] - nx_;
        if (index < 0) {
          origins.insert(origins.end(), {-1, 0, 0});
          continue;
        }
        const double slope =
            detected.a[std::lower_bound(simple.begin(), simple.end(), index) - simple.begin()];
        const double* bounds = is_upper == (slope > 0) ? data.ubg : data.lbg;
        origins.insert(origins.end(),
                       {static_cast<double>(index), slope, bounds ? bounds[index] : 0});
      }
    }
    return origins;
  }

  static std::vector<Dict> conflicts_of(const python::Object& answer) {
    std::vector<Dict> conflicts;
    const python::Object list = answer.field("conflicts");
    for (ssize_t at = 0; at < list.size(); ++at) {
      const python::Object conflict = list[at];
      Dict entry{{"index", static_cast<casadi_int>(conflict.field("index").number())}};
      for (const char* key : {"kind", "name", "side"}) entry[key] = conflict.field(key).text();
      for (const char* key : {"bound", "relaxation"}) entry[key] = conflict.field(key).number();
      conflicts.push_back(entry);
    }
    return conflicts;
  }

  int solve_in_python(RegqnMemory& memory) const {
    casadi_nlpsol_data<double>& data = memory.d_nlp;
    std::vector<double> parameters(np_);
    casadi_copy(data.p, np_, parameters.data());  // An absent input or output is a null pointer.
    const std::vector<double> origins = origins_of_bounds(data);

    python::Lock lock;
    const size_t size = nx_ + ng_;
    python::Object answer = solver_->call(
        "solve", "(niOOOOOO)", reinterpret_cast<ssize_t>(memory.front), data.lam_p != nullptr,
        python::Object(origins.data(), origins.size()).get(),
        python::Object(data.z, nx_).get(), python::Object(parameters.data(), np_).get(),
        python::Object(data.lbz, size).get(), python::Object(data.ubz, size).get(),
        python::Object(data.lam + nx_, ng_).get());
    copy_out(answer.field("values"), size, data.z);
    copy_out(answer.field("multipliers"), size, data.lam);
    copy_out(answer.field("parameter_multipliers"), np_, data.lam_p);
    data.objective = answer.field("objective").number();
    record_stats(answer, memory);
    if (error_on_fail_ && !memory.success) {
      casadi_error("nlpsol process failed. " + answer.field("message").text() +
                   " Set 'error_on_fail' option to false to ignore this error.");
    }
    return 0;
  }

  static void copy_out(const python::Object& bytes, size_t size, double* target) {
    const std::vector<double> source = bytes.numbers();
    casadi_assert_dev(source.size() == size);
    casadi_copy(source.data(), size, target);
  }

  void record_stats(const python::Object& answer, RegqnMemory& memory) const {
    const std::string unified = answer.field("unified_return_status").text();
    for (UnifiedReturnStatus status :
         {SOLVER_RET_SUCCESS, SOLVER_RET_LIMITED, SOLVER_RET_NAN, SOLVER_RET_INFEASIBLE}) {
      if (unified == string_from_UnifiedReturnStatus(status)) memory.unified_return_status = status;
    }
    memory.success = memory.unified_return_status == SOLVER_RET_SUCCESS;

    python::Object calls = answer.field("calls");
    for (ssize_t row = 0; row < calls.size(); ++row) {
      FStats& stats = memory.front->fstats.at(calls[row][0].text());
      stats.n_call = static_cast<casadi_int>(calls[row][1].number());
      stats.t_wall = calls[row][2].number();
      stats.t_proc = calls[row][3].number();
    }
    memory.front->history = answer.field("history").numbers();
    Dict& stats = memory.front->stats = Nlpsol::get_stats(&memory);
    stats["return_status"] = answer.field("return_status").text();
    stats["message"] = answer.field("message").text();
    stats["conflicts"] = conflicts_of(answer);
    stats["iter_count"] = static_cast<casadi_int>(answer.field("iterations").number());
  }

  Dict settings_;
  std::unique_ptr<python::Object> solver_;
  std::vector<std::string> history_keys_;
  mutable std::map<std::string, Function> functions_;
  mutable std::mutex functions_mutex_;
};

const Options Regqn::options_ = [] {
  Options options = {
      {&Nlpsol::options_},
      {{"regqn", {OT_DICT, "Options to be passed to regqn. doc_nlpsol('regqn') lists them."}},
       {"ipopt", {OT_DICT, "Options written for Ipopt, which regqn reads as Ipopt means them."}},
       {"instead_of_ipopt", {OT_BOOL, "Warn only of ignored options that would change the answer."}},
       {"grad_f", {OT_FUNCTION, "(x, p) -> (f, its gradient)"}},
       {"jac_g", {OT_FUNCTION, "(x, p) -> (g, its Jacobian)"}},
       {"hess_lag", {OT_FUNCTION, "(x, p, lam_f, lam_g) -> the Hessian of the Lagrangian"}}}};
  for (const auto& [name, type] : IGNORED) {
    options.entries[name] = {type, "An option of Ipopt's plugin. It has no effect."};
  }
  return options;
}();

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
