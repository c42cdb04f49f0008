# Writes the R files beside it. The data are made up.
visits <- data.frame(
  id = rep(1:3, each = 2),
  start = as.Date("2020-01-01"),
  seen = as.Date("2020-01-01") + c(0, 30, 0, 60, 0, 90),
  end = as.POSIXct("2020-01-01", tz = "UTC") + 86400 * rep(c(100, 200, 300), each = 2),
  y = c(1L, NA, 3L, 5L, 2L, 7L),
  died = rep(c(TRUE, FALSE, TRUE), each = 2),
  arm = factor(rep(c("Placebo", "Élevée", "Placebo"), each = 2), c("Placebo", "Élevée")),
  note = c("a", NA, "b", "c", "d", "e")
)
visits$score <- structure(
  c(1, -9, 3, 4, 6, 2), labels = c(Refused = -9), class = c("haven_labelled", "vctrs_vctr", "double")
)
visits$coded <- structure(
  c(1, -9, 3, 4, 6, 2), labels = c(Refused = -9), na_values = -9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
visits$big <- structure(c(1, 2, 3, 4, 6, 2) * 2^-1074, class = "integer64")
visits$local <- as.POSIXct(format(visits$seen), tz = "Australia/Sydney")
visits$span <- difftime(visits$end, visits$start, units = "weeks")
visits$nested <- as.list(1:6)
visits$pair <- matrix(1:12, 6)
class(visits) <- c("tbl_df", "tbl", "data.frame")
saveRDS(visits, "visits.rds")
people <- data.frame(id = 1:3, dose = c(1, 5, 2))
unrelated <- 1:3
save(visits, people, unrelated, file = "study.RData")

# A workspace with every kind of object that must be stepped over, in each of R's encodings.
plain <- data.frame(
  id = as.character(rep(99998:100001, each = 2) + 0), t = 0:1, y = c(1, 2, 4, 3, 5, 7, 8, 6),
  died = rep(c(TRUE, FALSE), each = 4), region = factor(rep(c("NA", "EU", "EU", "É\"\n?"), each = 2))
)
plain$end <- rep(2:5, each = 2)
plain$bytes <- as.raw(1:8)
plain$complex <- 1i
plain$never <- structure(Inf, class = "Date")
plain$with_na <- addNA(factor(c(NA, 1)))
attr(plain, "formula") <- y ~ t | id
compiled <- compiler::cmpfun(function(x, ...) for (i in x) if (i > 1) print(sum(x, i)))
box <- new.env()
box$itself <- box
setClass("Pair", representation(a = "numeric"))
others <- list(compiled, box, new("Pair", a = 1), sum, quote(a + b), expression(a), asNamespace("stats"),
  as.environment("package:stats"), baseenv(), sort(c(2, 1)), 1:1e6, new("externalptr"))
save(others, plain, compiled, file = "workspace.RData", compress = "xz")
save(others, plain, compiled, file = "workspace_ascii.rda", ascii = TRUE, compress = "bzip2", version = 3)
writeBin(serialize(list(box, plain = plain), NULL, xdr = FALSE, version = 2), "workspace_native.rds")
