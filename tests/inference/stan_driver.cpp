// Evaluates the Stan program in model.hpp: `driver DATA_JSON < POINTS`. Each line of the input is an
// unconstrained point. The output is a CSV table of the program's variables there, and its log density.
#include <iomanip>
#include "model.hpp"

int main(int, char** arguments) {
  std::ifstream file(arguments[1]);
  stan::json::json_data data(file);
  stan_model model(data);
  auto rng = stan::services::util::create_rng(1, 1);

  std::vector<std::string> names;
  model.constrained_param_names(names, true, false);
  for (auto& name : names) std::cout << name << ',';
  std::cout << "lp__\n" << std::setprecision(17);

  std::vector<int> integers;
  std::vector<double> point(model.num_params_r()), variables;
  while (true) {
    for (double& entry : point) std::cin >> entry;
    if (!std::cin) return 0;
    model.write_array(rng, point, integers, variables, true, false);
    for (double value : variables) std::cout << value << ',';
    std::cout << model.log_prob<false, false>(point, integers) << '\n';
  }
}
