# Time joineRML on the PBC cohort: linear trajectories, Monte Carlo EM with Sobol draws.
# Usage: Rscript joinerml.R pbc3.csv
# The last line printed is JSON. The exit status is 77 if a package is missing.

for (package in c("joineRML", "jsonlite")) {
  if (!requireNamespace(package, quietly = TRUE)) quit(status = 77)
}
suppressPackageStartupMessages(library(joineRML))

visits <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
set.seed(1)

time <- system.time({
  fit <- mjoint(
    formLongFixed = list(log_bili ~ year, albumin ~ year, log_protime ~ year),
    formLongRandom = list(~ year | id, ~ year | id, ~ year | id),
    formSurv = Surv(followup, death) ~ age + sex + drug,
    data = visits,
    timeVar = "year",
    control = list(type = "sobol")
  )
  coefficients <- summary(fit)$coefs.surv
})

result <- list(
  peer = "joineRML",
  version = packageDescription("joineRML")$Version,
  seconds = time[["elapsed"]],
  cpu_seconds = sum(time[c("user.self", "sys.self")]),
  log_likelihood = fit$log.lik,
  iterations = ncol(fit$history),
  converged = fit$conv,
  estimates = as.list(coefficients[, 1]),
  std_errors = as.list(coefficients[, 2])
)
writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = 4))
