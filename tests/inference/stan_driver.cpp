// Evaluates Stan programs: `driver NAME DATA_JSON [--density] < POINTS`. Each line of the input is an
// unconstrained point. The output is a CSV table of the program's variables, and of its log density.

// Stan's base class is replaced by one without the gradient, which is slow to compile.
#define STAN_MODEL_MODEL_BASE_CRTP_HPP
#define USING_R  // which leaves out each program's entry point for CmdStan
#include <iomanip>
#include <stan/model/model_header.hpp>
#include <stan/io/json/json_data.hpp>

namespace stan::model {
template <typename Program>
struct model_base_crtp : prob_grad {
  using prob_grad::prob_grad;
};
}  // namespace stan::model

template <typename Program>
void evaluate(stan::io::var_context& data, bool with_density) {
  Program program(data);
  auto rng = stan::services::util::create_rng(1, 1);

  std::vector<std::string> names;
  program.constrained_param_names(names, true, false);
  for (auto& name : names) std::cout << name << ',';
  std::cout << "lp__\n" << std::setprecision(17);

  std::vector<int> integers;
  std::vector<double> point(program.num_params_r()), variables;
  while (true) {
    for (double& entry : point) std::cin >> entry;
    if (!std::cin) return;
    program.write_array(rng, point, integers, variables, true, false);
    for (double value : variables) std::cout << value << ',';
    if (with_density) std::cout << program.template log_prob<false, false>(point, integers);
    std::cout << '\n';
  }
}

std::map<std::string, void (*)(stan::io::var_context&, bool)> programs;
#define REGISTER(name) auto name##_entry = programs[#name] = evaluate<name##_namespace::name>;
#include "programs.hpp"

int main(int count, char** arguments) {
  std::ifstream file(arguments[2]);
  stan::json::json_data data(file);
  programs.at(arguments[1])(data, count > 3);
}
