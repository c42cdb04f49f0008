# Time JM, lcmm, GLMMadaptive or SmoothHazard on one model of the PBC cohort.
# Usage: Rscript models.R pbc.csv MODEL
# The last line printed is JSON. The exit status is 77 if a package is missing.

arguments <- commandArgs(trailingOnly = TRUE)
model <- arguments[2]
peer <- c(
  by_arm = "JM", link = "lcmm", classes = "lcmm", gamma = "GLMMadaptive", illness = "SmoothHazard"
)[[model]]
for (package in c(peer, "jsonlite")) {
  if (!requireNamespace(package, quietly = TRUE)) quit(status = 77)
}
suppressPackageStartupMessages({
  library(peer, character.only = TRUE)
  library(survival)
})
set.seed(1)

visits <- read.csv(arguments[1])
subjects <- visits[!duplicated(visits$id), ]

# Each gives the log likelihood at its estimates.
fits <- list(
  by_arm = function() {
    lines <- lme(log_bili ~ year + year:drug, random = ~ year | id, data = visits)
    hazard <- coxph(Surv(followup, death) ~ drug, data = subjects, x = TRUE)
    jointModel(
      lines, hazard, timeVar = "year", method = "weibull-PH-aGH",
      interFact = list(value = ~drug, data = subjects)
    )$logLik
  },
  link = function() {
    lcmm(protime ~ year, random = ~year, subject = "id", data = visits, link = "5-quant-splines")$loglik
  },
  classes = function() {
    one <- Jointlcmm(
      albumin ~ year, random = ~year, subject = "id", data = visits,
      survival = Surv(followup, death) ~ age, hazard = "Weibull"
    )
    gridsearch(
      Jointlcmm(
        albumin ~ year, mixture = ~year, random = ~year, subject = "id", ng = 2, data = visits,
        survival = Surv(followup, death) ~ age, hazard = "Weibull"
      ),
      rep = 8, maxiter = 15, minit = one
    )$loglik
  },
  gamma = function() {
    mixed_model(bili ~ year, random = ~ 1 | id, data = visits, family = Gamma.fam())$logLik
  },
  illness = function() {
    subjects$ill <- 1 * !is.na(subjects$found)
    subjects$last <- ifelse(subjects$ill == 1, subjects$found, subjects$clear)
    fit <- idm(
      formula01 = prodlim::Hist(time = list(clear, last), event = ill) ~ age,
      formula02 = prodlim::Hist(time = followup, event = death) ~ age,
      data = subjects
    )
    tail(fit$loglik, 1)
  }
)
time <- system.time(log_likelihood <- fits[[model]]())

result <- list(
  peer = peer,
  version = packageDescription(peer)$Version,
  seconds = time[["elapsed"]],
  cpu_seconds = sum(time[c("user.self", "sys.self")]),
  log_likelihood = log_likelihood
)
writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = 6))
