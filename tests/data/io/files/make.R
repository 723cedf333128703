cases <- data.frame(
  id = c("007", "7", "8"),
  event = as.Date(c("1959-12-31", NA, "2020-02-29")),
  dose = c(1.234, 2, NA),
  count = c(1L, NA, 3L),
  sex = factor(c("m", "f", NA), levels = c("m", "f", "unused")),
  died = c(TRUE, NA, FALSE),
  seen = as.POSIXct(c("2020-01-01 23:30", NA, "2020-07-01 00:30"), tz = "America/New_York"),
  stay = as.difftime(c(1, 2, NA), units = "weeks"),
  place = c("S\u00fcd", NA, "Nord")
)
cases$scaled <- scale(c(1, 2, 3))
cases$whole_days <- structure(c(-3654L, NA, 18321L), class = c("IDate", "Date"))
# bit64 keeps an integer's bits in a double: these are 2^53 + 1, missing and 1.
bits <- as.raw(c(1, 0, 0, 0, 0, 0, 32, 0, rep(0, 7), 128, 1, rep(0, 7)))
cases$long <- structure(readBin(bits, "double", 3, endian = "little"), class = "integer64")
class(cases) <- c("tbl_df", "tbl", "data.frame")
saveRDS(cases, "cases.rds")
air <- data.frame(day = 1:3, pm10 = c(20, 30, 25))
remark <- "not a table"
save(cases, air, remark, file = "study.rda", compress = "xz")
haven::write_sas(cases[c("id", "event", "dose")], "cases.sas7bdat")

# A workspace as an analysis leaves it, and a data frame with columns of odd kinds.
cases <- cases[c("id", "event", "dose")]
model <- glm(pm10 ~ day, poisson, air, model = FALSE)[c("family", "terms")]
model$family <- model$family[c("linkfun", "variance")]
helper <- compiler::cmpfun(function(x, ...) x + 1)
bytes <- as.raw(1:3)
setClass("Note", representation(text = "character"))
note <- new("Note", text = "made up")
home <- baseenv()
base <- asNamespace("base")
save(model, helper, bytes, note, home, base, cases, file = "workspace.RData", compress = "xz")
cases$parts <- as.POSIXlt(c("2020-01-31 18:00", NA, "9999-12-31 00:00"), tz = "UTC")
cases$open <- as.POSIXct(c("2020-07-01 00:00:00", NA, "9999-12-31 23:59:59"), tz = "America/New_York")
spss <- c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
cases$smoke <- structure(c(1, 9, 97), na_values = 9, na_range = c(90, Inf), class = spss)
cases$nested <- data.frame(a = 1:3, b = 4:6)
cases$lists <- list(1:2, NULL, helper)
cases <- structure(c(unclass(cases), list(twice = 1:3, twice = 4:6)), row.names = 1:3, class = "data.frame")
saveRDS(cases, "odd_columns.rds")
