// Runs Ceres's BFGS and its Levenberg-Marquardt on functions with qnfast's native signatures, and
// its TinySolver on a peak that is compiled into it.
#include <ceres/ceres.h>
#include <ceres/tiny_solver.h>

using Function = double (*)(int, const double*, double*, void*);
using Residuals = int (*)(int, int, const double*, double*, void*);
constexpr int kParameters = 4;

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

struct Fit {
  bool operator()(const double* x, double* out) const {
    ++*calls;
    return function(kParameters, m, x, out, data) == 0;
  }
  Residuals function;
  double* data;
  int m;
  int* calls;
};

struct Peak {
  using Scalar = double;
  enum { NUM_RESIDUALS = Eigen::Dynamic, NUM_PARAMETERS = kParameters };
  int NumResiduals() const { return m; }

  bool operator()(const double* p, double* r, double* J) const {
    const double per_width = 1 / p[2];
    for (int i = 0; i < m; i++) {
      const double z = (x[i] - p[1]) * per_width, bell = std::exp(-0.5 * z * z);
      r[i] = p[0] * bell + p[3] - y[i];
      if (!J) continue;
      J[i] = bell;
      J[m + i] = p[0] * bell * z * per_width;
      J[2 * m + i] = J[m + i] * z;
      J[3 * m + i] = 1;
    }
    return true;
  }
  const double *x, *y;
  int m;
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

// Fits each row of m data from its row of x, and returns the number of evaluations. `inverses` gets
// each fit's inv(J'J), unless it is null.
extern "C" int fit_rows(Residuals function, double* data, int rows, int m, double* x, double* costs,
                        double* inverses) {
  using Cost = ceres::NumericDiffCostFunction<Fit, ceres::FORWARD, ceres::DYNAMIC, kParameters>;
  ceres::Solver::Options options;
  options.linear_solver_type = ceres::DENSE_QR;
  options.function_tolerance = 1e-8;
  options.logging_type = ceres::SILENT;
  ceres::Covariance::Options dense;
  dense.algorithm_type = ceres::DENSE_SVD;

  int calls = 0;
  for (int row = 0; row < rows; row++, x += kParameters) {
    ceres::Problem problem;
    auto* fit = new Fit{function, data + row * m, m, &calls};
    problem.AddResidualBlock(new Cost(fit, ceres::TAKE_OWNERSHIP, m), nullptr, x);
    ceres::Solver::Summary summary;
    ceres::Solve(options, &problem, &summary);
    costs[row] = summary.final_cost;
    if (!inverses) continue;
    ceres::Covariance covariance(dense);
    if (covariance.Compute(std::vector<const double*>{x}, &problem))
      covariance.GetCovarianceBlock(x, x, inverses + row * kParameters * kParameters);
  }
  return calls;
}

// Fits a peak to each row of data from its row of p, by its written derivatives. It finds no
// covariances.
extern "C" void fit_peaks(const double* x, const double* data, int rows, int m, double* p,
                          double* costs) {
  ceres::TinySolver<Peak> solver;
  for (int row = 0; row < rows; row++) {
    Eigen::Vector4d parameters(p + row * kParameters);
    costs[row] = solver.Solve(Peak{x, data + row * m, m}, &parameters).final_cost;
    std::copy_n(parameters.data(), kParameters, p + row * kParameters);
  }
}
