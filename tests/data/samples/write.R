# Writes the two R files beside it. The data are made up.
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
