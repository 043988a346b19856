# Writes references.json from lme4, nlme, performance and metafor. Run it in this folder.
suppressMessages({library(lme4); library(nlme); library(metafor)})
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
close <- lmeControl(tolerance = 1e-12, msTol = 1e-14, niterEM = 100, msMaxIter = 500)
fine <- list(threshold = 1e-10)
some <- function(x) unname(x)[seq(1, length(x), by = 11)]
plain <- function(m) matrix(as.matrix(m), nrow(m))

# The same as in conftest.py: children who miss some visits.
i <- seq_len(nrow(Orthodont)) - 1
teeth <- transform(as.data.frame(Orthodont), Subject = as.character(Subject), visit = age / 2 - 3,
                   Sex = factor(as.character(Sex)))[i %% 7 != 3, ]

of_lmer <- function(formula, data) {
  fit <- do.call(lmer, list(formula, data, control = tight))
  b <- t(sapply(sort(unique(data$Subject)), function(s) fixef(update(fit, data = data[data$Subject != s, ]))))
  deleted <- influence(fit, "Subject", data = data)
  # Its own refits stop early, so it is given those above.
  deleted[["fixed.effects[-Subject]"]][order(deleted$deleted), ] <- b
  G <- VarCorr(fit)$Subject
  list(vcov = plain(vcov(fit)), adjusted = plain(pbkrtest::vcovAdj(fit)), G = plain(G),
       correlation = plain(attr(G, "correlation")), pearson = some(residuals(fit, "pearson", scaled = TRUE)),
       leverage = some(hatvalues(fit)), r2 = unname(unlist(performance::r2_nakagawa(fit))),
       icc = performance::icc(fit)$ICC_adjusted, changes = plain(sweep(b, 2, fixef(fit))),
       cooks = cooks.distance(deleted)[order(deleted$deleted)],
       smaller = as.numeric(logLik(update(fit, . ~ . - Days - age, REML = FALSE))))
}

of_nlme <- function(fit, R, back = TRUE) {
  of_type <- function(type) some(residuals(fit, type = type)[back])
  list(pearson = of_type("pearson"), normalized = of_type("normalized"), R = plain(R))
}
serial <- lme(Reaction ~ Days, sleepstudy, ~ 1 | Subject, corAR1(form = ~ Days | Subject), control = close)
# The normalized residuals of gls are right only if the rows are sorted by group.
sorted <- order(teeth$Subject)
general <- gls(distance ~ age + Sex, teeth[sorted, ], corSymm(form = ~ visit | Subject), varIdent(form = ~ 1 | visit),
               control = glsControl(tolerance = 1e-12, msTol = 1e-14))
growing <- gls(distance ~ age + Sex, teeth[sorted, ], corAR1(form = ~ visit | Subject), varPower(form = ~ age),
               control = glsControl(tolerance = 1e-12, msTol = 1e-14))

of_rma <- function(fit) {
  list(Q = fit$QE, df = fit$k - fit$p, p = fit$QEp, I2 = fit$I2 / 100, H2 = fit$H2,
       leverage = unname(hatvalues(fit)), pearson = unname(residuals(fit, type = "pearson")))
}
bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = metadat::dat.bcg)
# The mean weight of the chicks on each feed, with its sampling variance.
feeds <- with(chickwts, data.frame(yi = tapply(weight, feed, mean), vi = tapply(weight, feed, var) / c(table(feed))))

jsonlite::write_json(list(
  lme4 = list(sleep = of_lmer(Reaction ~ Days + (Days | Subject), sleepstudy),
              teeth = of_lmer(distance ~ age + Sex + (age | Subject), teeth)),
  nlme = list(serial = of_nlme(serial, getVarCov(serial, type = "conditional")[[1]]),
              general = of_nlme(general, getVarCov(general, individual = "M02"), order(sorted)),
              growing = of_nlme(growing, getVarCov(growing, individual = "M02"), order(sorted))),
  metafor = list(bcg = of_rma(rma(yi, vi, mods = ~ ablat, data = bcg, control = fine)),
                 equal = of_rma(rma(yi, vi, data = bcg, method = "EE")),
                 feeds = of_rma(rma(c(yi), c(vi), data = feeds, control = fine)))
), "references.json", digits = I(10), auto_unbox = TRUE)
