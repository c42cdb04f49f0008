# Time FastJM on simulated lines, whose random effects enter two cause-specific hazards.
# Usage: Rscript fastjm.R lines.csv
# The last line printed is JSON. The exit status is 77 if a package is missing.

for (package in c("FastJM", "jsonlite")) {
  if (!requireNamespace(package, quietly = TRUE)) quit(status = 77)
}
suppressPackageStartupMessages(library(FastJM))

visits <- read.csv(commandArgs(trailingOnly = TRUE)[1])
subjects <- visits[!duplicated(visits$id), c("id", "followup", "cause", "x", "drug")]

time <- system.time(
  fit <- jmcs(
    visits[c("id", "time", "drug", "y1")], subjects,
    long.formula = y1 ~ time + drug, random = ~ time | id,
    surv.formula = Surv(followup, cause) ~ x + drug, opt = "optim"
  )
)

result <- list(
  peer = "FastJM",
  version = packageDescription("FastJM")$Version,
  seconds = time[["elapsed"]],
  cpu_seconds = sum(time[c("user.self", "sys.self")]),
  estimates = unname(c(fit$gamma1, fit$nu1, fit$gamma2, fit$nu2)),
  std_errors = unname(c(fit$segamma1, fit$senu1, fit$segamma2, fit$senu2))
)
writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = 6))
