// A served donut, or its surrogate, through UM-Bridge's C++ header. The argument is the URL.
#include <iostream>

#include "umbridge.h"

static void print(const char* label, const std::vector<double>& numbers) {
  std::cout << label;
  for (double number : numbers) std::cout << ' ' << number;
  std::cout << '\n';
}

int main(int argc, char** argv) {
  umbridge::HTTPModel donut(argc > 1 ? argv[1] : "http://localhost:4242", "donut");
  const std::vector<std::vector<double>> point{{2, 2}};
  print("value", donut.Evaluate(point)[0]);
  print("gradient", donut.Gradient(0, 0, point, {1}));
  print("slope along x1", donut.ApplyJacobian(0, 0, point, {1, 0}));
  print("Hessian column", donut.ApplyHessian(0, 0, 0, point, {1}, {1, 0}));
}
