# Rscript series_peer.R CELLS N_COLUMNS OUT: gnm on a matrix of doubles, whose columns are y, stratum and the basis.
suppressMessages(library(gnm))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), ncol = as.integer(arguments[2]))
y <- cells[, 1]
stratum <- factor(cells[, 2])
basis <- cells[, -(1:2)]
rm(cells)

spent <- system.time({
  fit <- gnm(y ~ basis, eliminate = stratum, family = quasipoisson, verbose = FALSE)
  covariance <- vcov(fit)
})
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
own <- seq_len(ncol(basis))
result <- data.frame(
  wall = spent[["elapsed"]], cpu = spent[["user.self"]] + spent[["sys.self"]],
  memory = 1024 * as.numeric(gsub("[^0-9]", "", peak)), coef = coef(fit)[own], se = sqrt(diag(covariance))[own]
)
write.csv(result, arguments[3], row.names = FALSE)
