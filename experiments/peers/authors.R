# Time the authors' code (github.com/wenyiwang2000/Multi-Cohort-FJM) on the simulated dementia
# cohort: their two-step start, then Monte Carlo EM, with the shared scores alone in the hazard.
# Usage: FJM_SOURCE=their/checkout Rscript authors.R dementia_sim.csv [iterations, at least 2]
# The last line printed is JSON. The exit status is 77 if the checkout or a package is missing.

checkout <- Sys.getenv("FJM_SOURCE")
if (!file.exists(file.path(checkout, "R_code", "FJM.R"))) quit(status = 77)
packages <- c("survival", "Matrix", "splines", "face", "matrixcalc", "mgcv", "MASS", "jsonlite")
for (package in packages) {
  if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 77)
}
authors <- new.env()
for (file in list.files(file.path(checkout, "R_code"), "[.]R$", full.names = TRUE)) {
  source(file, local = authors)
}

arguments <- commandArgs(trailingOnly = TRUE)
max_iterations <- if (length(arguments) > 1) as.integer(arguments[2]) else 100L
stopifnot(max_iterations >= 2)
# Their demo moves from 500 draws to 10,000 at iteration 20. A shorter run moves at iteration 2.
first_full <- if (max_iterations > 20) 20 else 2
knots <- 6 # intervals, which make 9 cubic basis functions
tolerance <- c(relative = 5e-3, absolute = 1e-3, likelihood = 1e-7)

# Their functions need subjects numbered from 1, times in [0, 1] and outcomes named y1, y2, ...
visits <- read.csv(arguments[1])
visits <- visits[order(visits$id, visits$month), ]
visits$id <- match(visits$id, unique(visits$id))
subjects <- visits[!duplicated(visits$id), ]
covariates <- as.matrix(subjects[c("age", "female", "education", "apoe4")])
outcomes <- as.matrix(visits[c("adas13", "ravlt_immediate", "ravlt_learning", "mmse", "faq")])
series <- apply(outcomes, 2, function(y) {
  data.frame(subj = visits$id, argvals = visits$month / max(visits$month), y = unname(y))
})
names(series) <- paste0("y", seq_along(series))
authors$tnew <- seq(0, 1, length.out = 101) # FJM reads this grid from its enclosing environment

# FJM prints the number of each iteration as it begins, which gives the iterations' times.
starts <- c()
authors$print <- function(x) {
  starts <<- c(starts, proc.time()[["elapsed"]])
  message("iteration ", x)
}

# The log likelihood at the final estimates, in the data's units and with Breslow's jumps. FJM's own
# figure is on this scale, but has Monte Carlo error and mixes the parameters of two iterations.
exact_log_likelihood <- function(fit) {
  theta <- fit$Theta
  basis <- as.matrix(fit$face_fit$fit$y1$fit_mean$B)
  shared <- basis %*% fit$face_fit$G_invhalf %*% theta$u0 %*% diag(sqrt(theta$D0))
  specific <- basis %*% fit$face_fit$G_invhalf %*% theta$u1 %*% diag(sqrt(theta$D1))
  residuals <- outcomes - basis %*% theta$alpha
  offsets <- covariates %*% head(theta$beta, ncol(covariates))
  association <- tail(theta$beta, ncol(shared)) * sqrt(theta$D0)
  event_times <- sort(unique(subjects$followup[subjects$dementia == 1]))
  nodes <- seq(-12, 12, by = 0.01)

  sum(vapply(subjects$id, function(i) {
    rows <- visits$id == i
    f0 <- kronecker(cbind(theta$b), shared[rows, , drop = FALSE])
    f1 <- kronecker(diag(theta$b), specific[rows, , drop = FALSE])
    root <- chol(tcrossprod(f0) + tcrossprod(f1) + diag(rep(theta$sigma2, each = sum(rows))))
    white <- backsolve(root, cbind(c(residuals[rows, ]), f0 %*% association), transpose = TRUE)
    longitudinal <- sum(dnorm(white[, 1], log = TRUE) - log(diag(root)))

    # Given the outcomes the log hazard ratio is Gaussian, so one integral remains.
    spread <- sqrt(sum(association^2) - sum(white[, 2]^2))
    risk <- exp(offsets[i] + sum(white[, 1] * white[, 2]) + spread * nodes)
    jumps <- theta$h[event_times <= subjects$followup[i]]
    density <- exp(-sum(jumps) * risk)
    if (subjects$dementia[i] == 1) density <- density * tail(jumps, 1) * risk
    longitudinal + log(weighted.mean(density, dnorm(nodes)))
  }, numeric(1)))
}

time <- system.time({
  two_step_time <- system.time(
    start <- authors$twostep2(series, knots = knots, argvals.new = authors$tnew)
  )
  fit <- authors$FJM(
    series, subjects$followup / max(visits$month), subjects$dementia, covariates, authors$tnew,
    npc0 = 2, npc1 = 2, face_fit = start, knots = knots, nMC0 = 500, nMC1 = 10000,
    Maxiter = max_iterations, Miniter = first_full, tol1 = tolerance[["relative"]],
    tol2 = tolerance[["absolute"]], tol3 = tolerance[["likelihood"]]
  )
  std_errors <- sqrt(diag(solve(fit$I)))
  # The last duration includes the final scores, hence the median below.
  durations <- diff(c(starts, proc.time()[["elapsed"]]))
})

changes <- c(fit$d[, fit$iter], tail(c(Inf, fit$ll_rel), 1))
terms <- c(colnames(covariates), "shared_1", "shared_2")
commit <- suppressWarnings(system2(
  "git", c("-C", shQuote(checkout), "rev-parse", "--short", "HEAD"), stdout = TRUE, stderr = FALSE
)[1])
result <- list(
  peer = "Multi-Cohort-FJM",
  version = if (is.na(commit)) "unknown" else commit,
  seconds = time[["elapsed"]],
  cpu_seconds = sum(time[c("user.self", "sys.self")]),
  two_step_seconds = two_step_time[["elapsed"]],
  seconds_per_iteration = median(durations[first_full:fit$iter]),
  iterations = fit$iter,
  converged = fit$iter > first_full && any(changes < tolerance),
  log_likelihood = exact_log_likelihood(fit),
  reported_log_likelihood = fit$loglik,
  shared_eigenvalues = fit$Theta$D0,
  specific_eigenvalues = fit$Theta$D1,
  scale = fit$Theta$b,
  noise_variance = unname(fit$Theta$sigma2),
  estimates = as.list(setNames(fit$Theta$beta, terms)),
  std_errors = as.list(setNames(std_errors, terms))
)
writeLines(toJSON(result, auto_unbox = TRUE, digits = 4))
