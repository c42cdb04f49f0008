# Time JMbayes2 on the PBC cohort: linear trajectories, current-value link, default MCMC settings.
# Usage: Rscript jmbayes2.R pbc3.csv
# If the file has the binary marker hepato, it takes the place of prothrombin time.
# The last line printed is JSON. The exit status is 77 if a package is missing.

for (package in c("JMbayes2", "jsonlite")) {
  if (!requireNamespace(package, quietly = TRUE)) quit(status = 77)
}

# Two workers with several threads each fight over two cores. Thread counts are read at start-up.
if (any(Sys.getenv(c("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")) != "1")) {
  Sys.setenv(OMP_NUM_THREADS = 1, OPENBLAS_NUM_THREADS = 1)
  script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
  arguments <- shQuote(c(script, commandArgs(trailingOnly = TRUE)))
  quit(status = system2(file.path(R.home("bin"), "Rscript"), arguments))
}
suppressPackageStartupMessages(library(JMbayes2))

visits <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
subjects <- visits[!duplicated(visits$id), ]
control <- lmeControl(opt = "optim")

# The chains run in forked workers, whose CPU time R counts, and which need not load packages again.
time <- system.time({
  trajectories <- list(
    lme(log_bili ~ year, random = ~ year | id, data = visits, control = control),
    lme(albumin ~ year, random = ~ year | id, data = visits, control = control),
    if ("hepato" %in% names(visits)) {
      mixed_model(hepato ~ year, random = ~ year | id, data = visits, family = binomial())
    } else {
      lme(log_protime ~ year, random = ~ year | id, data = visits, control = control)
    }
  )
  hazard <- coxph(Surv(followup, death) ~ age + sex + drug, data = subjects)
  fit <- jm(hazard, trajectories, time_var = "year", cores = 2L, parallel = "multicore")
  coefficients <- summary(fit)$Survival
})

result <- list(
  peer = "JMbayes2",
  version = packageDescription("JMbayes2")$Version,
  seconds = time[["elapsed"]],
  cpu_seconds = sum(time[c("user.self", "sys.self", "user.child", "sys.child")]),
  iterations = fit$control$n_iter,
  chains = fit$control$n_chains,
  largest_rhat = max(coefficients$Rhat),
  estimates = as.list(setNames(coefficients$Mean, rownames(coefficients))),
  std_errors = as.list(setNames(coefficients$StDev, rownames(coefficients)))
)
writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = 4))
