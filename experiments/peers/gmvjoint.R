# Time gmvjoint on the PBC cohort: three Gaussian markers with lines, and age in the hazard.
# Usage: Rscript gmvjoint.R pbc3.csv
# The last line printed is JSON. The exit status is 77 if a package is missing.

for (package in c("gmvjoint", "jsonlite")) {
  if (!requireNamespace(package, quietly = TRUE)) quit(status = 77)
}
suppressPackageStartupMessages(library(gmvjoint))

visits <- read.csv(commandArgs(trailingOnly = TRUE)[1])
visits <- transform(visits, time = year, survtime = followup, status = death)
markers <- lapply(
  c("log_bili", "albumin", "log_protime"),
  function(name) as.formula(paste(name, "~ time + (1 + time | id)"))
)

time <- system.time(
  fit <- joint(markers, Surv(survtime, status) ~ age, visits, as.list(rep("gaussian", 3)))
)

result <- list(
  peer = "gmvjoint",
  version = packageDescription("gmvjoint")$Version,
  seconds = time[["elapsed"]],
  cpu_seconds = sum(time[c("user.self", "sys.self")]),
  estimates = unname(c(fit$coeffs$zeta, fit$coeffs$gamma))
)
writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = 6))
