# Writes sandwich.json from clubSandwich. Run it in this folder.
suppressMessages({library(lme4); library(nlme); library(metafor); library(clubSandwich)})
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))

# The same as in test_sandwich.py: every seventh row is lost.
gaps <- function(data) as.data.frame(data)[(seq_len(nrow(data)) - 1) %% 7 != 3, ]
teeth <- transform(gaps(Orthodont), Subject = factor(as.character(Subject)), Sex = factor(as.character(Sex)),
                   visit = age / 2 - 3)
teeth <- teeth[order(teeth$Subject), ]
oats <- gaps(Oats)
bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = metadat::dat.bcg)

robust <- function(fit, ...) {
  V <- vcovCR(fit, type = "CR2", ...)
  table <- coef_test(fit, V, test = "Satterthwaite")
  joint <- Wald_test(fit, constrain_zero(2:3), V, test = "HTZ")
  list(vcov = matrix(V, nrow(V)), df = table$df_Satt, p = table$p_Satt,
       joint = c(joint$Fstat, joint$df_denom, joint$p_val))
}

jsonlite::write_json(list(
  slopes = robust(lmer(distance ~ Sex * age + (age | Subject), teeth, control = tight)),
  nested = robust(lmer(yield ~ Variety + nitro + (1 | Block/Variety), oats, control = tight)),
  serial = robust(gls(distance ~ Sex * age, teeth, corAR1(form = ~ visit | Subject),
                      control = glsControl(tolerance = 1e-12, msTol = 1e-14))),
  known = robust(rma(yi, vi, mods = ~ ablat + year, data = bcg, control = list(threshold = 1e-12)), cluster = bcg$trial),
  rows = robust(lm(mpg ~ wt + hp, mtcars), cluster = seq_len(32))
), "sandwich.json", digits = I(10), auto_unbox = TRUE)
