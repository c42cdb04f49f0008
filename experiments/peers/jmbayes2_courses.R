# Time JMbayes2 on a simulated illness-death or recurrent-event cohort, with default MCMC settings.
# Usage: Rscript jmbayes2_courses.R FOLDER, which holds visits.csv and episodes.csv.
# The episodes have the columns id, start, stop, status, age, drug and hazard.
# The last line printed is JSON. The exit status is 77 if a package is missing.

for (package in c("JMbayes2", "jsonlite")) {
  if (!requireNamespace(package, quietly = TRUE)) quit(status = 77)
}
suppressPackageStartupMessages(library(JMbayes2))

folder <- commandArgs(trailingOnly = TRUE)[1]
visits <- read.csv(file.path(folder, "visits.csv"))
episodes <- read.csv(file.path(folder, "episodes.csv"))
recurrent <- "recurrence" %in% episodes$hazard
# JMbayes2 takes the first stratum to be the recurrences.
labels <- if (recurrent) c("recurrence", "death") else unique(episodes$hazard)
episodes$kind <- factor(match(episodes$hazard, labels))
episodes <- episodes[order(episodes$id, if (recurrent) episodes$kind else episodes$start, episodes$start), ]
control <- lmeControl(opt = "optim")

time <- system.time({
  trajectories <- list(
    lme(y1 ~ year, random = ~ year | id, data = visits, control = control),
    lme(y2 ~ year, random = ~ year | id, data = visits, control = control)
  )
  hazard <- coxph(Surv(start, stop, status) ~ (age + drug):strata(kind), data = episodes)
  fit <- jm(
    hazard, trajectories,
    time_var = "year", functional_forms = ~ value(y1):kind + value(y2):kind,
    recurrent = if (recurrent) "calendar" else FALSE, cores = 2L, parallel = "multicore"
  )
})

draws <- lapply(fit$mcmc, function(chains) do.call(rbind, chains))
terms <- cbind(draws$gammas, draws$alphas)
term <- gsub("strata\\(kind\\)\\d|kind\\d|:", "", colnames(terms))
kind <- as.integer(sub(".*kind\\)?(\\d).*", "\\1", colnames(terms)))
colnames(terms) <- paste0(labels[kind], ":", sub("value\\((.*)\\)", "\\1_value", term))
if (recurrent) {
  frailty <- cbind(draws$sigmaF, draws$sigmaF * draws$alphaF)
  colnames(frailty) <- paste0(labels, ":frailty")
  terms <- cbind(terms, frailty)
}
result <- list(
  peer = "JMbayes2",
  version = packageDescription("JMbayes2")$Version,
  seconds = time[["elapsed"]],
  cpu_seconds = sum(time[c("user.self", "sys.self", "user.child", "sys.child")]),
  largest_rhat = max(summary(fit)$Survival$Rhat),
  estimates = as.list(colMeans(terms)),
  std_errors = as.list(apply(terms, 2, sd))
)
writeLines(jsonlite::toJSON(result, auto_unbox = TRUE, digits = 5))
