# Usage: Rscript matched_peer.R ROWS.csv. Prints the time, estimates and standard errors of clogit as JSON.
suppressMessages(library(survival))
rows <- data.table::fread(commandArgs(TRUE)[1], data.table = FALSE)
time <- system.time(fit <- clogit(y ~ x1 + x2 + x3 + x4 + strata(set), rows, method = "exact"))
listed <- function(values) paste(sprintf("%.17g", values), collapse = ", ")
cat(sprintf('{"wall": %f, "cpu": %f, "coef": [%s], "se": [%s]}', time[["elapsed"]],
            time[["user.self"]] + time[["sys.self"]], listed(coef(fit)), listed(sqrt(diag(vcov(fit))))))
