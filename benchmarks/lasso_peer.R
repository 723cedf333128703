# The lasso by glmnet, with an unpenalised column for each case. Arguments: a folder of files, and l1.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmnet))
x <- as(Matrix::readMM(file.path(arguments[1], "matrix.mtx")), "CsparseMatrix")
rows <- read.csv(file.path(arguments[1], "rows.csv"))
penalised <- scan(file.path(arguments[1], "penalised.txt"), quiet = TRUE)
# glmnet averages over rows, and rescales the penalty factors to a mean of 1.
lambda <- as.numeric(arguments[2]) / nrow(x) * mean(penalised)

seconds <- system.time({
  fit <- glmnet(x, rows$y, "poisson", offset = rows$off, lambda = lambda, penalty.factor = penalised,
                standardize = FALSE, thresh = 1e-13, maxit = 1e6)
})[["elapsed"]]
cat(sprintf('{"wall": %f, "coef": [%s]}', seconds, paste(sprintf("%.17g", as.numeric(fit$beta)), collapse = ", ")))
