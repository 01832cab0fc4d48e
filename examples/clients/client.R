# Rscript client.R URL: a served donut, or its surrogate, through UM-Bridge's R package.
library(umbridge)

url <- commandArgs(trailingOnly = TRUE)[1]
point <- list(c(2, 2))
cat("value", unlist(evaluate(url, "donut", point)), "\n")
cat("gradient", unlist(gradient(url, "donut", 0, 0, point, 1)), "\n")
cat("slope along x1", unlist(apply_jacobian(url, "donut", 0, 0, point, c(1, 0))), "\n")
cat("Hessian column", unlist(apply_hessian(url, "donut", 0, 0, 0, point, 1, c(1, 0))), "\n")
