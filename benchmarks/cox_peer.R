# Rscript cox_peer.R ROWS.csv: prints elapsed and CPU seconds of coxph, then its coefficients and errors.
suppressMessages(library(survival))
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1], colClasses = "numeric")
formula <- Surv(start, stop, status) ~ treat + sex + age + dose + score + strata(centre)
spent <- system.time(fit <- coxph(formula, rows, ties = "efron"))
cat(spent[["elapsed"]], spent[["user.self"]] + spent[["sys.self"]], format(c(coef(fit), sqrt(diag(fit$var))), digits = 12), "\n")
