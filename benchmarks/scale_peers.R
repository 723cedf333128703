# Fits split rows with gnm or clogit. Arguments: peer, file of doubles, rows, columns of the design.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
rows <- as.integer(arguments[3])
terms <- paste0("x", seq_len(as.integer(arguments[4])))
file <- file(arguments[2], "rb")
split <- as.data.frame(sapply(c("y", "off", "w", "id", terms), function(name) readBin(file, "double", rows), simplify = FALSE))
close(file)
split$id <- factor(as.integer(split$id))
suppressMessages(library(if (peer == "gnm") "gnm" else "survival", character.only = TRUE))

times <- system.time({
  fit <- if (peer == "gnm") {
    gnm(reformulate(c(terms, "offset(off)"), "y"), eliminate = id, weights = w, family = poisson, data = split)
  } else {
    clogit(reformulate(c(terms, "offset(off)", "strata(id)"), "y"), method = "breslow", data = split)
  }
  errors <- sqrt(diag(vcov(fit)))
})

peak <- 1024 * as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
listed <- function(values) paste(ifelse(is.na(values), "NaN", sprintf("%.17g", values)), collapse = ", ")
cat(sprintf(
  '{"wall": %f, "cpu": %f, "peak": %.0f, "coef": [%s], "se": [%s]}',
  times[["elapsed"]], times[["user.self"]] + times[["sys.self"]], peak, listed(coef(fit)[terms]), listed(errors[terms])
))
