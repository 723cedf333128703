# Rscript selection_peer.R DAYS COUNTS OUT: one gnm fit for each column of strata and of counts.
suppressMessages(library(gnm))
files <- commandArgs(trailingOnly = TRUE)
days <- read.csv(files[1])
counts <- read.csv(files[2])
strata <- lapply(days[grep("^stratum", names(days))], factor)

fit_one <- function(stratum, n) {
  fit <- gnm(n ~ co + temp, eliminate = stratum, family = poisson, data = cbind(days, n, stratum), verbose = FALSE)
  coef(fit)[c("co", "temp")]
}

invisible(fit_one(strata[[2]], counts[[1]]))
spent <- system.time(found <- lapply(strata, function(s) lapply(counts, function(n) unname(fit_one(s, n)))))
coef <- matrix(unlist(found), ncol = 2, byrow = TRUE, dimnames = list(NULL, c("co", "temp")))
result <- data.frame(wall = spent[["elapsed"]], cpu = spent[["user.self"]] + spent[["sys.self"]], coef)
write.csv(result, files[3], row.names = FALSE)
