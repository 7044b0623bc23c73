// Runs Ceres's BFGS on a function with the signature of a qnfast native objective.
#include <ceres/ceres.h>

using Function = double (*)(int, const double*, double*, void*);

namespace {
class Objective final : public ceres::FirstOrderFunction {
 public:
  Objective(Function function, void* data, int n, int* calls)
      : function_(function), data_(data), n_(n), calls_(calls) {}

  bool Evaluate(const double* x, double* cost, double* gradient) const override {
    ++*calls_;
    *cost = function_(n_, x, gradient, data_);
    return true;
  }
  int NumParameters() const override { return n_; }

 private:
  Function function_;
  void* data_;
  int n_;
  int* calls_;
};
}  // namespace

// Overwrites x with the solution, and returns the number of evaluations.
extern "C" int solve(Function function, void* data, int n, double* x, int scale_first_matrix) {
  ceres::GradientProblemSolver::Options options;
  options.line_search_direction_type = ceres::BFGS;
  options.use_approximate_eigenvalue_bfgs_scaling = scale_first_matrix;
  options.gradient_tolerance = 1e-5;
  options.function_tolerance = options.parameter_tolerance = 0;
  options.max_num_iterations = 1000000;
  options.logging_type = ceres::SILENT;

  int calls = 0;
  ceres::GradientProblem problem(new Objective(function, data, n, &calls));
  ceres::GradientProblemSolver::Summary summary;
  ceres::Solve(options, problem, x, &summary);
  return calls;
}
