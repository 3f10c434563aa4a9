// Stan's headers, for compiling once. Its base class is replaced by one without the gradient, which
// would take nine tenths of the time to compile.
#define STAN_MODEL_MODEL_BASE_CRTP_HPP
#define USING_R  // which leaves out a program's entry point for CmdStan
#include <stan/model/model_header.hpp>
#include <stan/io/json/json_data.hpp>

namespace stan::model {
template <typename Model>
struct model_base_crtp : prob_grad {
  using prob_grad::prob_grad;
};
}  // namespace stan::model
