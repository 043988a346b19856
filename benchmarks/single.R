# Rscript single.R PROGRAM FILE FORMULA: one fit by an R peer, timed as in jobs.py.
given <- commandArgs(TRUE)
program <- given[1]
if (!requireNamespace(program, quietly = TRUE)) {
  cat(sprintf('{"skipped": "R has no package %s"}\n', program))
  quit()
}
data <- read.csv(given[2], stringsAsFactors = TRUE)
formula <- as.formula(given[3])

if (program == "lmerTest") {
  fit <- lmerTest::lmer(formula, data)
  print(summary(fit, ddf = "Kenward-Roger"))
  cat(sprintf('{"loglik": %.8f}\n', logLik(fit)))
  quit()
}

run <- switch(program,
  lme4 = function() lme4::lmer(formula, data),
  pbkrtest = function() {
    fit <- lme4::lmer(formula, data)
    adjusted <- pbkrtest::vcovAdj(fit)
    apply(diag(ncol(adjusted)), 1, function(L) pbkrtest::Lb_ddf(L, vcov(fit), adjusted))
    fit
  },
  glmmTMB = function() {
    glmmTMB::glmmTMB(update(formula, . ~ . + us(0 + AVISIT | USUBJID)), data, dispformula = ~0, REML = TRUE)
  }
)
seconds <- sapply(1:4, function(i) system.time(fit <<- run())[["elapsed"]])
loglik <- if (program == "glmmTMB") -fit$fit$objective else logLik(fit)
cat(sprintf('{"cold": %f, "warm": %f, "loglik": %.8f}\n', seconds[1], median(seconds[-1]), loglik))
